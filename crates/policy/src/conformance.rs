//! What every policy promises the buffer pool.

use std::cell::Cell;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::*;

fn request(table: u32, page: u64, op: Op) -> Request {
    Request::new(PageId { table: TableId(table), number: PageNo(page) }, op, 50)
}

fn filled(kind: PolicyKind, frames: u32) -> Box<dyn Policy> {
    let mut policy = kind.build(frames as usize, &Settings::default());
    for frame in 0..frames {
        policy.admit(FrameId(frame), &request(frame % 3, frame.into(), Op::Get));
    }
    policy
}

#[derive(Clone, Copy, PartialEq)]
enum Frame {
    Free,
    Tracked(PageId),
    Listed(PageId),
}

/// Asks for a victim while a random share of the frames, sometimes all, is pinned.
fn list_a_victim(
    kind: PolicyKind,
    policy: &mut dyn Policy,
    pool: &mut [Frame],
    rng: &mut SmallRng,
) {
    let pinned_share = [0.0, 0.0, 0.5, 0.95, 1.0][rng.random_range(0..5)];
    let pinned: Vec<bool> = pool.iter().map(|_| rng.random_bool(pinned_share)).collect();
    let pressure = if rng.random() { Pressure::Normal } else { Pressure::Urgent };
    let victim = policy.victim(pressure, &|frame| !pinned[frame.index()]);
    let candidate = |index: usize| match pool[index] {
        Frame::Tracked(page) if !pinned[index] => Some(page),
        _ => None,
    };
    match victim.map(|frame| (frame.index(), candidate(frame.index()))) {
        Some((index, Some(page))) => pool[index] = Frame::Listed(page),
        Some(_) => panic!("{kind} chose a pinned or untracked frame"),
        None => assert!((0..pool.len()).all(|i| candidate(i).is_none()), "{kind} gave up"),
    }
}

fn exercise(kind: PolicyKind, frames: usize, settings: &Settings) {
    let mut rng = SmallRng::seed_from_u64(frames as u64);
    let mut policy = kind.build(frames, settings);
    let mut pool = vec![Frame::Free; frames];
    for _ in 0..20_000 {
        let index = rng.random_range(0..frames);
        let frame = FrameId(index as u32);
        let op = [Op::Get, Op::Scan, Op::Write][rng.random_range(0..3)];
        match (rng.random_range(0..100), pool[index]) {
            (0, _) => policy.forget_table(TableId(rng.random_range(0..4))),
            (1..25, _) => list_a_victim(kind, &mut *policy, &mut pool, &mut rng),
            (25..30, Frame::Tracked(_)) => {
                policy.remove(frame);
                pool[index] = Frame::Free;
            }
            (_, Frame::Tracked(page)) => policy.hit(frame, &Request::new(page, op, 50)),
            (25..45, Frame::Listed(page)) => {
                policy.reinstate(frame, &Request::new(page, op, 50));
                pool[index] = Frame::Tracked(page);
            }
            // The page may be in another frame too, as versions of it are in the server.
            (_, Frame::Free | Frame::Listed(_)) => {
                let page = u64::MAX - rng.random_range(0..frames as u64);
                let request = request(rng.random_range(0..4), page, op);
                policy.admit(frame, &request);
                pool[index] = Frame::Tracked(request.page);
            }
        }
    }
}

#[test]
fn victims_are_tracked_and_unpinned_through_drops_and_reinstatements() {
    for &kind in PolicyKind::all() {
        for frames in [1, 2, 7, 100] {
            exercise(kind, frames, &Settings::default());
        }
    }
}

#[test]
fn extreme_settings_are_survived() {
    for (alpha, others) in [(1e-6, 1e6), (1e6, 0.0)] {
        let settings = Settings {
            alpha,
            beta: others,
            mu: Some(others),
            policy_cost: others,
            write_back_cost: others,
            half_life_turnovers: 0.1,
            ..Settings::default()
        };
        settings.validate().unwrap();
        for &kind in PolicyKind::all() {
            exercise(kind, 5, &settings);
        }
    }
}

#[test]
fn a_dropped_table_is_forgotten_and_its_frames_still_leave() {
    for &kind in PolicyKind::all() {
        let mut policy = filled(kind, 30);
        policy.forget_table(TableId(1));
        assert_eq!(policy.table_reward(TableId(1)), None, "{kind}");
        let victims = std::iter::from_fn(|| policy.victim(Pressure::Normal, &|_| true));
        assert_eq!(victims.take(31).count(), 30, "{kind}");
    }
}

#[test]
fn a_search_looks_at_a_small_part_of_a_large_pool_of_hot_pages() {
    const FRAMES: u32 = 50_000;
    for &kind in PolicyKind::all() {
        let mut policy = filled(kind, FRAMES);
        for frame in (0..3).flat_map(|_| 0..FRAMES - 1) {
            policy.hit(FrameId(frame), &request(frame % 3, frame.into(), Op::Get));
        }
        let looks = Cell::new(0);
        let victim = policy.victim(Pressure::Normal, &|_| {
            looks.set(looks.get() + 1);
            true
        });
        assert!(victim.is_some() && looks.get() <= 2048, "{kind} looked at {looks:?}");
    }
}

#[test]
fn names_parse_as_people_write_them() {
    assert_eq!(PolicyKind::default().name(), "eeva-seq");
    assert_eq!(" EEvA_Seq ".parse::<PolicyKind>().unwrap(), PolicyKind::default());
    assert!("mru".parse::<PolicyKind>().unwrap_err().to_string().contains("opengauss"));
}
