//! A store in each format version, which every release must open. Their files never change.
//!
//! Each has 4 KiB pages, a checkpoint, and an unreplayed WAL.

use std::{fs, path::Path};

use eeva_disk::{AlignedBuf, Disk, Persist, SimDisk};
use eeva_engine::{Commit, Store, TableId, Version};

use crate::{
    model::{Model, Tables},
    support::*,
};

fn copy_to(disk: &SimDisk, fixture: &str) {
    for name in ["eeva.data", "eeva.log"] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests").join(fixture).join(name);
        let bytes = fs::read(path).unwrap();
        let mut aligned = AlignedBuf::zeroed(bytes.len());
        aligned.copy_from_slice(&bytes);
        disk.create(name).unwrap().write(0, &aligned, Persist::Now).unwrap();
    }
    disk.sync_directory().unwrap();
}

/// Returns what the store holds.
pub fn copy_format_1_to(disk: &SimDisk) -> Model {
    let scratch = SimDisk::new(0);
    for disk in [disk, &scratch] {
        copy_to(disk, "format-1");
    }
    Model::of(&reopen(&scratch), None).unwrap()
}

#[test]
fn format_1_opens_with_every_page_in_place() {
    let (directory, source) = (tempfile::tempdir().unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")));
    for name in ["eeva.data", "eeva.log"] {
        fs::copy(source.join("tests/format-1").join(name), directory.path().join(name)).unwrap();
    }
    let report = eeva_engine::check(directory.path(), |_, _| {}).unwrap();
    assert_eq!((report.is_sound(), report.logged_commits), (true, 6));

    let store = Store::open(directory.path(), small_options()).unwrap();
    let Model { tables, .. } = Model::of(&store, None).unwrap();
    let shapes =
        tables.iter().map(|(id, table)| (id.0, &*table.name, table.page_count, table.version.0));
    let wanted = [(1, "renamed é", 5, 11), (2, "sparse", (1 << 40) + 1, 10), (4, "empty", 0, 12)];
    assert_eq!(Vec::from_iter(shapes), wanted);
    let pages = |id| {
        let pages = tables[&TableId(id)].pages.iter();
        Vec::from_iter(pages.map(|(number, (version, stamp))| (*number, version.0, *stamp)))
    };
    assert_eq!(pages(1), [(0, 4, 100), (1, 7, 400), (2, 4, 100), (4, 8, 500)]);
    assert_eq!(pages(2), [(7, 10, 600), (8, 10, 600), (1 << 40, 5, 200)]);
    for (key, version) in [("checkpointed", 4), ("logged", 7)] {
        let repeat = Commit::default().idempotency_key(key).clone();
        assert_eq!(block_on(store.commit(repeat)).unwrap(), Version(version));
    }
    assert!(create(&store, "new") > TableId(4));
}

#[test]
fn format_2_opens_with_every_page_in_place_and_shared() {
    let disk = SimDisk::new(0);
    copy_to(&disk, "format-2");
    let report = checked(&disk);
    let store = reopen(&disk);
    let model = Model::of(&store, None).unwrap();
    let describe = |tables: &Tables| {
        let tables = tables.iter().filter(|(_, table)| !table.name.starts_with("many"));
        let lines = tables.map(|(id, table)| {
            let pages = Vec::from_iter(
                table.pages.iter().map(|(page, (version, stamp))| (page, version.0, stamp)),
            );
            format!("{id} {} {} v{}: {pages:?}", table.name, table.page_count, table.version)
        });
        lines.collect::<Vec<_>>()
    };
    assert_eq!((report.is_sound(), report.pages, report.logged_commits), (true, 7, 8));
    let shared = "(70, 4, 100), (1099511627776, 4, 100)]";
    let latest = [
        format!("3 renamed é 1099511627777 v15: [(0, 4, 100), (1, 9, 200), {shared}"),
        format!(
            "4 from an open snapshot 1099511627777 v13: [(0, 4, 100), (1, 4, 100), (2, 11, 300), {shared}"
        ),
    ];
    assert_eq!((describe(&model.tables), model.tables.len()), (latest.to_vec(), 67));
    assert_eq!(stamps(&store.latest(), TableId(69), 0..3).unwrap(), [100, 100, 400]);
    let named = model.named.iter().map(|(name, named)| (&**name, named.0.0));
    assert!(named.eq([("kept", 7), ("logged", 16)]));
    assert_eq!(
        describe(&model.named["kept"].1),
        ["2 first 1099511627777 v4", "3 fork 1099511627777 v5"]
            .map(|table| format!("{table}: [(0, 4, 100), (1, 4, 100), {shared}"))
    );
    let logged = describe(&model.named["logged"].1);
    assert_eq!(
        (&*logged[0], &logged[1..]),
        ("2 first 3 v12: [(0, 4, 100), (1, 4, 100), (2, 12, 400)]", &latest[..])
    );
    for (key, version) in [("checkpointed", 9), ("logged", 12)] {
        let repeat = Commit::default().idempotency_key(key).clone();
        assert_eq!(block_on(store.commit(repeat)).unwrap(), Version(version));
    }
    assert_eq!(page_slots(&store), 7);
}
