//! Opening volumes, and short forms of their calls.

use eeva_client::{Client, ScanRange, Version};
pub use eeva_testkit::in_process::Server;
use eeva_volume::{Error, Kind, NewInode, Options, ROOT, Volume};

pub const NAME: &str = "volume";
pub const PAGE_BYTES: usize = 4096;

pub fn local_server() -> Server {
    Server::start_with(|config, _| config.store.page_size = Some(PAGE_BYTES))
}

/// A server with a folder as its remote, which retains every commit.
pub fn server_with_remote() -> Server {
    Server::start_with(|config, directory| {
        config.store.page_size = Some(PAGE_BYTES);
        config.remote = Some(eeva_remote::Options::new(directory.join("remote").to_str().unwrap()));
    })
}

pub async fn connect(address: &str) -> Client {
    Client::connect(address).await.unwrap()
}

pub fn taking_over() -> Options {
    let mut options = Options::default();
    options.takes_over = true;
    options
}

pub async fn try_open(server: &Server, options: Options) -> Result<Volume, Error> {
    Volume::open(&connect(server.address()).await, NAME, options).await
}

pub async fn open(server: &Server) -> Volume {
    try_open(server, taking_over()).await.unwrap()
}

pub async fn try_open_read_only(server: &Server) -> Result<Volume, Error> {
    let client = connect(server.address()).await;
    let snapshot = client.lasting_snapshot().await?;
    let table = snapshot.table(NAME).await?;
    Volume::open_read_only(&client, snapshot, &table, Options::default()).await
}

pub fn new_inode(kind: Kind) -> NewInode {
    NewInode { kind, permissions: 0o644, uid: 1, gid: 2, device: 0 }
}

/// Creates a file in the root directory, and makes it durable. The file keeps one reference.
pub async fn put(volume: &Volume, name: &str, data: &[u8]) -> u64 {
    let created = volume.create(ROOT, name.as_bytes(), new_inode(Kind::File)).await;
    let inode = created.unwrap().inode.number;
    for (index, part) in data.chunks(1 << 20).enumerate() {
        volume.write(inode, (index as u64) << 20, part).await.unwrap();
    }
    volume.sync().await.unwrap();
    inode
}

pub async fn get(volume: &Volume, name: &str) -> Vec<u8> {
    let found = volume.look_up(ROOT, name.as_bytes()).unwrap().expect(name);
    volume.read(found.inode.number, 0, usize::MAX).await.unwrap()
}

/// The pages that the volume's table has, without the header.
pub async fn stored_pages(client: &Client) -> u64 {
    let table = client.table(NAME).await.unwrap();
    let mut scan =
        client.scan(table.id, ScanRange::from(1..).newer_than(Version(0)).versions_only());
    let mut count = 0;
    while let Some(batch) = scan.next().await.unwrap() {
        count += batch.pages.len() as u64;
    }
    count
}
