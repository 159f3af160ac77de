//! Tests in which the folder's path comes to name something else. Renames stand in for mounts.

use std::{fs, path::PathBuf, process::Command};

use super::*;

struct Fixture {
    folder: Folder,
    path: PathBuf,
    away: PathBuf,
    _parent: tempfile::TempDir,
}

/// The folder was filled by an earlier run.
async fn fixture() -> Fixture {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("remote");
    let away = parent.path().join("away");
    let earlier = Folder::new(&path).unwrap();
    for name in ["writers/1", "packs/1"] {
        assert!(earlier.create(name, "ours".into()).await.unwrap());
    }
    let folder = Folder::new(&path).unwrap();
    folder.identify_by("writers/1").await.unwrap();
    Fixture { folder, path, away, _parent: parent }
}

fn contents(path: &Path) -> Vec<u8> {
    Command::new("ls").arg("-AR").arg(path).output().unwrap().stdout
}

async fn assert_untouched(Fixture { folder, path, .. }: &Fixture) {
    let before = contents(path);
    let outcomes = [
        folder.create("packs/2", Bytes::new()).await.map(drop),
        folder.put("maps/1", Bytes::new()).await,
        folder.put_if_absent("marker", Bytes::new()).await,
        folder.delete("packs", vec!["1".into()]).await,
    ];
    assert!(outcomes.iter().all(|got| matches!(got, Err(Error::Transient(_)))), "{outcomes:?}");
    assert_eq!(contents(path), before);
}

#[tokio::test]
async fn nothing_else_at_the_path_is_read_or_written_and_the_folder_serves_once_it_is_back() {
    let stand_ins = [
        "true",
        "mkdir remote",
        "cp -a away remote",
        "mkdir -p remote/writers remote/packs; echo theirs | tee remote/writers/1 >remote/packs/1",
    ];
    for stand_in in stand_ins {
        let fixture @ Fixture { folder, path, away, .. } = &fixture().await;
        // A copy's ctime must differ, and the kernel's clock is coarse.
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        fs::rename(path, away).unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", stand_in]).current_dir(path.parent().unwrap());
        assert!(shell.status().unwrap().success());
        assert_untouched(fixture).await;
        assert!(folder.get("packs/9").await.is_err(), "{stand_in}");
        assert!(folder.list("packs").await.is_err(), "{stand_in}");

        let _ = fs::remove_dir_all(path);
        fs::rename(away, path).unwrap();
        assert!(folder.create("packs/2", Bytes::new()).await.unwrap());
    }
}

#[tokio::test]
async fn an_emptied_folder_shows_that_it_is_and_takes_nothing() {
    let fixture @ Fixture { folder, path, .. } = &fixture().await;
    fs::remove_dir_all(path.join("writers")).unwrap();
    assert_untouched(fixture).await;
    assert_eq!(folder.get("writers/1").await.unwrap(), None);
}

#[tokio::test]
async fn the_same_files_under_a_new_mount_are_the_same_folder() {
    let Fixture { folder, path, away, .. } = &fixture().await;
    fs::rename(path, away).unwrap();
    fs::create_dir(path).unwrap();
    for inner in ["writers", "packs"] {
        fs::rename(away.join(inner), path.join(inner)).unwrap();
    }
    assert!(folder.create("packs/2", Bytes::new()).await.unwrap());
    assert_eq!(folder.list("packs").await.unwrap().len(), 2);
}

#[tokio::test]
async fn an_inner_folder_that_has_gone_is_not_made_anew() {
    let Fixture { folder, path, away, .. } = &fixture().await;
    fs::rename(path.join("packs"), away).unwrap();
    assert!(folder.create("packs/2", Bytes::new()).await.is_err());
    assert!(!path.join("packs").exists());
    assert!(folder.create("maps/1", Bytes::new()).await.unwrap());
}

#[tokio::test]
async fn writing_closes_an_old_inner_folder_to_others() {
    use std::os::unix::fs::PermissionsExt;

    let Fixture { folder, path, _parent, .. } = fixture().await;
    fs::set_permissions(path.join("packs"), fs::Permissions::from_mode(0o755)).unwrap();
    assert!(folder.create("packs/2", Bytes::new()).await.unwrap());
    assert_eq!(fs::metadata(path.join("packs")).unwrap().permissions().mode() & 0o777, 0o700);
}
