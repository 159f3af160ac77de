//! Connections that present no token, as minutes pass. The server runs in this process, so that the
//! test can advance its clock.

use std::time::Duration;

use eeva_server::{Config, Server};
use tokio::time::{advance, pause, resume};
use tonic::transport::Channel;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

#[tokio::test]
async fn health_watches_stay_but_take_only_a_quarter_of_the_connections() {
    let directory = tempfile::tempdir().unwrap();
    let tokens = directory.path().join("tokens");
    std::fs::write(&tokens, "secret").unwrap();
    let mut config = Config::new(directory.path().join("store"));
    config.listen = "127.0.0.1:0".into();
    config.metrics_listen = None;
    config.token_file = Some(tokens);
    config.max_connections = 8;
    let server = Server::start(config).await.unwrap();
    let channel = Channel::from_shared(format!("http://{}", server.addresses()[0])).unwrap();
    let (stop, stopped) = tokio::sync::oneshot::channel();
    let running = tokio::spawn(server.run(async { stopped.await.unwrap() }));

    let mut watches = Vec::new();
    for _ in 0..3 {
        let mut health = HealthClient::new(channel.connect().await.unwrap());
        watches.push(health.watch(HealthCheckRequest::default()).await.unwrap().into_inner());
    }
    pause();
    for _ in 0..200 {
        advance(Duration::from_secs(1)).await;
    }
    resume();

    stop.send(()).unwrap();
    let mut stayed = 0;
    for mut watch in watches {
        let end = loop {
            if let Err(end) = watch.message().await {
                break end;
            }
        };
        stayed += usize::from(end.message().contains("stopping"));
    }
    assert_eq!(stayed, 2);
    running.await.unwrap().unwrap();
}
