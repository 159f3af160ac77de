//! The layout that `docs/architecture.md` describes.

use std::{fs, path::Path};

/// From the top.
const ROOMS: [&str; 8] = ["open", "upkeep", "read", "commit", "cache", "log", "file", "map"];

/// The first segment of each path in a file's `use crate::…;` items.
fn modules_used(source: &str) -> Vec<&str> {
    let mut modules = Vec::new();
    for item in source.split("use crate::").skip(1) {
        let (item, mut depth) = (&item[..item.find(';').unwrap()], 0);
        let is_next_path = |character| {
            depth += i32::from(character == '{') - i32::from(character == '}');
            matches!(character, '{' | ',') && depth == 1
        };
        modules.extend(
            item.split(is_next_path).filter_map(|path| path.trim().split([':', '}']).next()),
        );
    }
    modules
}

fn assert_uses_none(folder: &Path, above: &[&str]) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            assert_uses_none(&path, above);
            continue;
        }
        let source = fs::read_to_string(&path).unwrap();
        let upward = modules_used(&source).into_iter().find(|module| above.contains(module));
        assert_eq!(upward, None, "{}", path.display());
    }
}

#[test]
fn each_room_uses_only_those_below_it() {
    assert_eq!(
        modules_used("use crate::{log::{a, map}, file}; use crate::read::b;"),
        ["", "log", "file", "read"]
    );
    for (index, room) in ROOMS.iter().enumerate() {
        assert_uses_none(
            &Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(room),
            &ROOMS[..index],
        );
    }
}
