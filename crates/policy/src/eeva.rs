//! EEvA: a victim drawn with probability proportional to exp(-mu * reward).

use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{FrameId, Policy, Pressure, Request, Settings, TableId, rewards::Rewards};

/// The weight `scaled * exp(-mu * least_reward)` of a set of frames. Keeping the two factors apart
/// stops the weights from underflowing as rewards grow.
#[derive(Clone, Copy)]
struct Weight {
    least_reward: f64,
    scaled: f64,
}

const UNTRACKED: Weight = Weight { least_reward: f64::INFINITY, scaled: 0.0 };

pub(crate) struct Eeva {
    rewards: Rewards,
    /// A sum tree: node `n` adds up `2n` and `2n + 1`, and the second half holds the frames.
    tree: Vec<Weight>,
    mu: f64,
    rng: SmallRng,
}

impl Eeva {
    pub(crate) fn new(frames: usize, settings: &Settings) -> Self {
        Self {
            rewards: Rewards::new(frames, settings),
            tree: vec![UNTRACKED; 2 * frames.max(1)],
            mu: settings.learning_rate(),
            rng: SmallRng::seed_from_u64(settings.seed),
        }
    }

    /// The weights of a node's children, on the scale of the lower reward among them.
    fn children(&self, node: usize) -> (f64, [f64; 2]) {
        let pair = [self.tree[2 * node], self.tree[2 * node + 1]];
        let least = pair[0].least_reward.min(pair[1].least_reward);
        let rescale = |child: Weight| {
            if child.scaled == 0.0 || child.least_reward == least {
                return child.scaled;
            }
            child.scaled * (self.mu * (least - child.least_reward)).exp()
        };
        (least, pair.map(rescale))
    }

    fn set(&mut self, frame: FrameId, weight: Weight) {
        let mut node = self.tree.len() / 2 + frame.index();
        self.tree[node] = weight;
        while node > 1 {
            node /= 2;
            let (least_reward, [left, right]) = self.children(node);
            self.tree[node] = Weight { least_reward, scaled: left + right };
        }
    }

    fn track(&mut self, frame: FrameId) {
        self.set(frame, Weight { least_reward: self.rewards.of(frame), scaled: 1.0 });
    }

    fn draw(&mut self) -> Option<FrameId> {
        let first_leaf = self.tree.len() / 2;
        let mut node = 1;
        while node < first_leaf {
            let (_, [left, right]) = self.children(node);
            let goes_right = self.rng.random::<f64>() * (left + right) < right || left == 0.0;
            node = 2 * node + usize::from(goes_right);
        }
        (self.tree[node].scaled > 0.0).then_some(FrameId((node - first_leaf) as u32))
    }
}

impl Policy for Eeva {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        self.rewards.miss(frame, request);
        self.track(frame);
    }

    fn hit(&mut self, frame: FrameId, request: &Request) {
        self.rewards.hit(frame, request);
        self.track(frame);
    }

    fn victim(&mut self, _: Pressure, evictable: &dyn Fn(FrameId) -> bool) -> Option<FrameId> {
        let mut refused = Vec::new();
        let victim = loop {
            let Some(frame) = self.draw() else { break None };
            self.remove(frame);
            if evictable(frame) {
                break Some(frame);
            }
            refused.push(frame);
        };
        for frame in refused {
            self.track(frame);
        }
        victim
    }

    fn remove(&mut self, frame: FrameId) {
        self.set(frame, UNTRACKED);
    }

    fn reinstate(&mut self, frame: FrameId, request: &Request) {
        self.hit(frame, request);
    }

    fn forget_table(&mut self, table: TableId) {
        self.rewards.forget_table(table);
    }

    fn table_reward(&self, table: TableId) -> Option<f64> {
        self.rewards.of_table(table)
    }

    fn value(&self, frame: FrameId) -> f64 {
        self.rewards.of(frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_follow_the_weights_even_at_huge_rewards() {
        let mut eeva = Eeva::new(3, &Settings { mu: Some(2f64.ln()), ..Settings::default() });
        for frame in 0..3 {
            eeva.set(FrameId(frame), Weight { least_reward: 1e12 + f64::from(frame), scaled: 1.0 });
        }
        let mut draws = [0_i32; 3];
        for _ in 0..70_000 {
            draws[eeva.draw().unwrap().index()] += 1;
        }
        for (drawn, expected) in draws.into_iter().zip([40_000, 20_000, 10_000]) {
            assert!((drawn - expected).abs() < 600, "{draws:?}");
        }
    }
}
