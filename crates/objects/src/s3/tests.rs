//! Tests against a loopback server with scripted responses.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    time::{Instant, sleep},
};

use super::*;
use crate::{S3Options, retry::MINUTE};

#[derive(Clone, Copy)]
enum Answer {
    Status(u16, &'static str),
    /// A status and a whole body.
    Body(u16, &'static str),
    HangUp,
    Silence,
    /// Sends a body of this many bytes, with a pause before each.
    Trickle(usize, Duration),
}

/// The last answer repeats. Also returns the count of requests.
async fn bucket(answers: &[Answer], idle_timeout: &str) -> (Bucket, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let endpoint = Some(format!("http://{}", listener.local_addr().unwrap()));
    let answers = answers.to_vec();
    let requests = Arc::new(AtomicUsize::new(0));
    let counted = requests.clone();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let index = counted.fetch_add(1, SeqCst).min(answers.len() - 1);
            tokio::spawn(answer(stream, answers[index]));
        }
    });
    let builder =
        AmazonS3Builder::new().with_access_key_id("dummy").with_secret_access_key("dummy");
    let builder = builder.with_config("aws_timeout".parse().unwrap(), idle_timeout);
    let builder = builder.with_config("aws_connect_timeout".parse().unwrap(), "1000h");
    let builder = S3Options { endpoint, instance_credentials: false }.apply(builder).unwrap();
    (Bucket::new("bucket", "shop".into(), builder, Retry::ForAMinute).unwrap(), requests)
}

async fn answer(stream: TcpStream, answer: Answer) -> std::io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut line = String::new();
    let mut body_bytes = 0;
    while stream.read_line(&mut line).await? > 2 {
        let length = line.strip_prefix("content-length:").map(|rest| rest.trim().parse().unwrap());
        body_bytes = length.unwrap_or(body_bytes);
        line.clear();
    }
    stream.read_exact(&mut vec![0; body_bytes]).await?;
    let head = |status, len| {
        format!(
            "HTTP/1.1 {status} X\r\netag: \"1\"\r\nconnection: close\r\ncontent-length: {len}\r\n\r\n"
        )
    };
    match answer {
        Answer::Status(status, code) => {
            let body = format!(
                "<?xml version=\"1.0\"?><Error><Code>{code}</Code><Message>Words</Message></Error>"
            );
            stream.write_all((head(status, body.len()) + &body).as_bytes()).await
        }
        Answer::Body(status, body) => {
            stream.write_all((head(status, body.len()) + body).as_bytes()).await
        }
        Answer::HangUp => Ok(()),
        Answer::Silence => std::future::pending().await,
        Answer::Trickle(len, pause) => {
            stream.write_all(head(200, len).as_bytes()).await?;
            for _ in 0..len {
                sleep(pause).await;
                stream.write_all(b"x").await?;
            }
            Ok(())
        }
    }
}

#[tokio::test]
async fn transient_failures_are_retried() {
    use Answer::*;
    let (bucket, requests) = bucket(
        &[Status(400, "RequestTimeout"), HangUp, Silence, Status(503, "SlowDown"), Body(200, "")],
        "1s",
    )
    .await;
    bucket.put("a", vec![7; 100_000].into()).await.unwrap();
    assert!(requests.load(SeqCst) >= 5);
}

#[tokio::test]
async fn retries_go_on_for_the_stated_time() {
    let (bucket, _) = bucket(&[Answer::HangUp], "1s").await;
    tokio::time::pause();
    let started = Instant::now();
    let busy = || async {
        let source = Box::new(Failure::idle_timeout(Duration::ZERO));
        Err::<(), _>(object_store::Error::Generic { store: "S3", source })
    };
    let error = bucket.request("read", "a", None, busy).await.unwrap_err();
    assert!(error.to_string().contains("gave up after 6"), "{error}");
    assert!((MINUTE..MINUTE + 2 * LONGEST_PAUSE).contains(&started.elapsed()));
}

#[tokio::test]
async fn a_transfer_that_moves_outlasts_the_timeout() {
    let (bucket, _) = bucket(&[Answer::Trickle(30, Duration::from_millis(50))], "1s").await;
    assert_eq!(bucket.get("a").await.unwrap().unwrap().len(), 30);
}

#[tokio::test]
async fn permanent_failures_are_reported_at_once() {
    for (status, code, words) in [
        (404, "NoSuchBucket", "the bucket does not exist"),
        (403, "SignatureDoesNotMatch", "the secret key is wrong"),
        (403, "AccessDenied", "access is denied"),
        (403, "InvalidObjectState", "a cannot be read: it is in an archive"),
        (301, "PermanentRedirect", "AWS_REGION"),
        (400, "Unheard", "Words (400 Unheard)"),
    ] {
        let (bucket, requests) = bucket(&[Answer::Status(status, code)], "60s").await;
        let message = bucket.get("a").await.unwrap_err().to_string();
        assert!(message.contains(words) && !message.contains('<'), "{message}");
        assert!(bucket.list("chunks").await.is_err());
        assert_eq!(requests.load(SeqCst), 2);
    }
    let (bucket, _) = bucket(&[Answer::Status(404, "NoSuchKey")], "60s").await;
    assert_eq!(bucket.get("a").await.unwrap(), None);
}

#[tokio::test]
async fn a_caller_that_retries_by_itself_is_told_which_failures_are_transient() {
    use Answer::*;
    let answers = [Status(409, "ConditionalRequestConflict"), Status(412, ""), Status(416, "")];
    let (mut bucket, _) = bucket(&answers, "60s").await;
    bucket.retry.limit = Retry::Never;
    assert!(matches!(bucket.create("a", Bytes::new()).await, Err(Error::Transient(_))));
    assert!(!bucket.create("a", Bytes::new()).await.unwrap());
    assert_eq!(bucket.get_range("a", 5..9).await.unwrap(), Some(Bytes::new()));
}

#[tokio::test]
async fn a_gateways_error_page_is_a_transient_failure() {
    for answer in [Answer::Body(404, "404 page not found"), Answer::Body(200, "<html>soon</html>")]
    {
        let (mut bucket, _) = bucket(&[answer], "60s").await;
        bucket.retry.limit = Retry::Never;
        let outcomes = [
            bucket.get_range("a", 0..9).await.map(drop),
            bucket.create("a", Bytes::new()).await.map(drop),
            bucket.list("log").await.map(drop),
        ];
        assert!(outcomes.iter().all(|got| matches!(got, Err(Error::Transient(_)))), "{outcomes:?}");
    }
}

#[tokio::test]
async fn a_listing_is_whole_or_fails() {
    let page = |key: &str, head: &str| {
        let entry = format!(
            "<Contents><Key>shop/log/{key}</Key><Size>1</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>"
        );
        Answer::Body(200, format!("<ListBucketResult>{head}{entry}</ListBucketResult>").leak())
    };
    let list = async |pages: &[Answer]| {
        let listed = bucket(pages, "60s").await.0.list("log").await.ok()?;
        Some(listed.into_iter().map(|entry| entry.name).collect::<String>())
    };
    let no_token = page("a", "<IsTruncated>true</IsTruncated>");
    let empty_token = page("b", "<IsTruncated>false</IsTruncated><NextContinuationToken/>");
    let same_token = page("a", "<NextContinuationToken>next</NextContinuationToken>");
    assert_eq!(list(&[no_token, empty_token]).await.unwrap(), "ab");
    assert_eq!(list(&[same_token, no_token, empty_token]).await.unwrap(), "ab");
    assert_eq!(list(&[no_token]).await, None);
    assert_eq!(list(&[same_token]).await, None);
}

#[tokio::test]
async fn credentials_stay_in_use_while_their_refresh_fails() {
    let short_lived = r#"{"AccessKeyId": "dummy", "SecretAccessKey": "dummy", "Token": "dummy", "Expiration": "2000-01-01T00:00:00Z"}"#;
    let answers = [
        Answer::Status(400, "Throttling"),
        Answer::Body(200, short_lived),
        Answer::Status(403, ""),
    ];
    let (source, asked) = bucket(&answers, "60s").await;
    let (service, _) = bucket(&[Answer::Body(200, "")], "60s").await;
    let token = tempfile::NamedTempFile::new().unwrap();
    let builder = AmazonS3Builder::new()
        .with_config(AmazonS3ConfigKey::ContainerCredentialsFullUri, source.endpoint)
        .with_config(
            AmazonS3ConfigKey::ContainerAuthorizationTokenFile,
            token.path().to_str().unwrap(),
        );
    let options = S3Options { endpoint: Some(service.endpoint), instance_credentials: false };
    let bucket =
        Bucket::new("bucket", "shop".into(), options.apply(builder).unwrap(), Retry::ForAMinute)
            .unwrap();
    for _ in 0..3 {
        bucket.put("a", Bytes::new()).await.unwrap();
    }
    assert!(asked.load(SeqCst) >= 3 && bucket.credentials.is_refresh_failing());
}
