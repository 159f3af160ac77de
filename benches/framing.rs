//! What framing `Pipeline` and `Scan` by hand gains over tonic's generated code, on each side.
//!
//! Every page is in the pool. The servers share one core and the clients have another. tonic's
//! server does the least that answers these reads: it has no budget, tokens or metrics. Its
//! client hands each reply to its caller, and has no deadlines or retries.

use std::{
    fs,
    net::SocketAddr,
    path::Path,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use bytes::Bytes;
use eeva_engine::{Access, Commit, PageNo, PageRef, ScanOptions, Store, TableId};
use eeva_proto::{
    page_service_client::PageServiceClient,
    page_service_server::{PageService, PageServiceServer},
    pipeline_request::Call,
    pipeline_response::Result as Outcome,
    *,
};
use futures::{StreamExt, TryStreamExt, future::try_join_all, stream};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tokio::runtime::{Builder, Runtime};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Request, Response, Status, Streaming,
    codegen::BoxStream,
    transport::{Channel, server::TcpIncoming},
};

const PAGES: u64 = 16_384;
const PAGES_PER_SCAN_MESSAGE: usize = 32;
const ROUNDS: usize = 41;
const RUN: Duration = Duration::from_millis(200);

struct TonicService(Store);

fn owned(page: PageRef<'_>) -> Page {
    let data = Bytes::copy_from_slice(page.data);
    Page { number: page.number.0, version: page.version.0, data, ..Page::default() }
}

fn failed(error: eeva_engine::Error) -> Status {
    Status::internal(error.to_string())
}

#[tonic::async_trait]
impl PageService for TonicService {
    async fn get_info(
        &self,
        _: Request<GetInfoRequest>,
    ) -> tonic::Result<Response<GetInfoResponse>> {
        Ok(Response::new(GetInfoResponse {
            page_size: self.0.page_size() as u32,
            max_message_bytes: 8 << 20,
            max_pages_per_read: 500,
            store_id: self.0.id().to_vec().into(),
            ..Default::default()
        }))
    }

    async fn pipeline(
        &self,
        requests: Request<Streaming<PipelineRequest>>,
    ) -> tonic::Result<Response<BoxStream<PipelineResponse>>> {
        let store = self.0.clone();
        let replies = requests.into_inner().map(move |request| {
            let PipelineRequest { id, call: Some(Call::Read(read)) } = request? else {
                return Err(Status::unimplemented("only reads"));
            };
            let numbers = [PageNo(read.pages[0])];
            let mut pages = Vec::new();
            let reader = store.latest();
            let hits = reader
                .read_resident(TableId(1), &numbers, Access::Get, |page| pages.push(owned(page)));
            let hits = hits.map_err(failed)?.expect("the pool holds every page") as u32;
            Ok(PipelineResponse { id, result: Some(Outcome::Read(ReadResponse { pages, hits })) })
        });
        Ok(Response::new(replies.boxed()))
    }

    async fn scan(
        &self,
        request: Request<ScanRequest>,
    ) -> tonic::Result<Response<BoxStream<ScanResponse>>> {
        let mut options = ScanOptions::default();
        options.first_page = PageNo(request.get_ref().first_page);
        let scan = self.0.scan(TableId(1), options).map_err(failed)?;
        let replies = stream::try_unfold(scan, async |mut scan| {
            let mut pages = Vec::new();
            let hits = scan.next(PAGES_PER_SCAN_MESSAGE, |page| pages.push(owned(page))).await;
            Ok(hits.map_err(failed)?.map(|hits| (ScanResponse { pages, hits: hits as u32 }, scan)))
        });
        Ok(Response::new(replies.boxed()))
    }
}

async fn filled(directory: &Path) -> Result<Store> {
    let store = Store::open(directory, Default::default())?;
    let table = store.create_table("pages").await?.id;
    for first in (0..PAGES).step_by(128) {
        let mut commit = Commit::default();
        for number in first..first + 128 {
            commit.write(table, PageNo(number), vec![1; store.page_size()]);
        }
        store.commit(commit).await?;
    }
    store.checkpoint().await?;
    Ok(store)
}

/// Sends the addresses of eeva's server and of tonic's, and serves for ever.
async fn serve(directory: &Path, addresses: mpsc::Sender<[SocketAddr; 2]>) -> Result<()> {
    filled(&directory.join("ours")).await?.close()?;
    let mut config = eeva_server::Config::new(directory.join("ours"));
    config.listen = "127.0.0.1:0".into();
    config.metrics_listen = None;
    let ours = eeva_server::Server::start(config).await?;
    let generated = TonicService(filled(&directory.join("generated")).await?);
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
    addresses.send([ours.addresses()[0].parse()?, incoming.local_addr()?])?;
    tokio::spawn(ours.run(std::future::pending()));
    let mut server = tonic::transport::Server::builder();
    Ok(server.add_service(PageServiceServer::new(generated)).serve_with_incoming(incoming).await?)
}

#[derive(Clone, Copy)]
enum Method {
    Pipeline { connections: usize, depth: usize },
    Scan,
}

const WORK: [(&str, Method); 3] = [
    ("`Pipeline`, 4 × 32 in flight", Method::Pipeline { connections: 4, depth: 32 }),
    ("`Pipeline`, one at a time", Method::Pipeline { connections: 1, depth: 1 }),
    ("`Scan`", Method::Scan),
];

/// Each client returns how many pages it has read by `end`.
async fn our_client(method: Method, server: SocketAddr, end: Instant) -> Result<usize> {
    let client = eeva_client::Client::connect(server.to_string()).await?;
    let table = eeva_client::TableId(1);
    let reader = async || {
        let mut pages = 0;
        while Instant::now() < end {
            if let Method::Pipeline { .. } = method {
                client.read_page(table, rand::random_range(0..PAGES)).await?;
                pages += 1;
                continue;
            }
            let mut scan = client.scan(table, ..);
            while let Some(batch) = scan.next().await? {
                pages += batch.pages.len();
            }
        }
        anyhow::Ok(pages)
    };
    let readers = if let Method::Pipeline { depth, .. } = method { depth } else { 1 };
    Ok(try_join_all((0..readers).map(|_| reader())).await?.into_iter().sum())
}

async fn tonic_client(method: Method, server: SocketAddr, end: Instant) -> Result<usize> {
    let channel = Channel::from_shared(format!("http://{server}"))?
        .max_frame_size(1 << 20)
        .initial_stream_window_size(8 << 20)
        .initial_connection_window_size(1 << 30);
    let mut stub = PageServiceClient::new(channel.connect().await?);
    let mut pages = 0;
    let Method::Pipeline { depth, .. } = method else {
        while Instant::now() < end {
            let mut scan =
                stub.scan(ScanRequest { table: 1, ..Default::default() }).await?.into_inner();
            while let Some(batch) = scan.try_next().await? {
                pages += batch.pages.len();
            }
        }
        return Ok(pages);
    };
    let (requests, queue) = tokio::sync::mpsc::channel(depth);
    let mut replies = stub.pipeline(ReceiverStream::new(queue)).await?.into_inner();
    let (callers, receivers): (Vec<_>, Vec<_>) =
        (0..depth).map(|_| tokio::sync::mpsc::channel(1)).unzip();
    tokio::spawn(async move {
        while let Ok(Some(reply)) = replies.try_next().await {
            let _ = callers[reply.id as usize].try_send(reply);
        }
    });
    let readers = (0..).zip(receivers).map(async |(id, mut receiver)| {
        let mut pages = 0;
        while Instant::now() < end {
            let read = ReadRequest {
                table: 1,
                pages: vec![rand::random_range(0..PAGES)],
                ..Default::default()
            };
            requests.send(PipelineRequest { id, call: Some(Call::Read(read)) }).await?;
            receiver.recv().await.context("the stream has ended")?;
            pages += 1;
        }
        anyhow::Ok(pages)
    });
    Ok(try_join_all(readers).await?.into_iter().sum())
}

/// The processor time so far of this thread, which runs the clients, and of the others.
fn busy_seconds() -> Result<[f64; 2]> {
    let of = |task: &Path| {
        let text = fs::read_to_string(task.join("schedstat"))?;
        anyhow::Ok(text.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
    };
    let all: Result<f64> = fs::read_dir("/proc/self/task")?.map(|task| of(&task?.path())).sum();
    let clients = of(Path::new("/proc/thread-self"))?;
    Ok([clients, all? - clients])
}

/// Pages for each second: of the clock, of the clients' processor time, and of the server's.
async fn rates(method: Method, is_our_client: bool, server: SocketAddr) -> Result<[f64; 3]> {
    let before = busy_seconds()?;
    let began = Instant::now();
    let connections =
        if let Method::Pipeline { connections, .. } = method { connections } else { 1 };
    let clients = (0..connections).map(async |_| {
        let end = began + RUN;
        if is_our_client {
            our_client(method, server, end).await
        } else {
            tonic_client(method, server, end).await
        }
    });
    let pages: usize = try_join_all(clients).await?.into_iter().sum();
    let elapsed = began.elapsed().as_secs_f64();
    let after = busy_seconds()?;
    Ok([elapsed, after[0] - before[0], after[1] - before[1]].map(|time| pages as f64 / time))
}

/// A runtime for this thread, which it pins to the first or the second core.
fn runtime_on(core: usize, allowed: CpuSet) -> Result<Runtime> {
    let mut own = CpuSet::new();
    let core = (0..CpuSet::MAX_CPU).filter(|cpu| allowed.is_set(*cpu)).nth(core);
    own.set(core.context("this needs two cores")?);
    sched_setaffinity(None, &own)?;
    Ok(Builder::new_current_thread().enable_all().build()?)
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let cores = sched_getaffinity(None)?;
    let (sender, addresses) = mpsc::channel();
    let path = directory.path().to_owned();
    thread::spawn(move || runtime_on(0, cores).unwrap().block_on(serve(&path, sender)).unwrap());
    let [ours, generated] = addresses.recv()?;
    let runtime = runtime_on(1, cores)?;
    let sides = [(true, ours), (true, generated), (false, ours), (false, generated)];
    println!("| Work | Pages/s | Gain | In the server's processor time | In the client's |");
    println!("|---|--:|--:|--:|--:|");
    // This also fills the pool of the server that has opened its store anew.
    runtime.block_on(rates(Method::Scan, true, ours))?;
    for (work, method) in WORK {
        let mut rounds = vec![[[0.0; 3]; 4]; ROUNDS];
        for (number, round) in rounds.iter_mut().enumerate() {
            for side in (0..sides.len()).map(|turn| (turn + number) % sides.len()) {
                round[side] = runtime.block_on(rates(method, sides[side].0, sides[side].1))?;
            }
        }
        let rate = median(rounds.iter().map(|round| round[0][0]));
        // Each side's processor time is compared with the other side unchanged.
        let [both, server, client] = [(3, 0), (1, 2), (2, 1)].map(|(side, measure)| {
            median(rounds.iter().map(|round| round[0][measure] / round[side][measure]))
        });
        println!("| {work} | {rate:.0} | {both:.2} | {server:.2} | {client:.2} |");
    }
    Ok(())
}
