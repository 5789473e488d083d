//! A node that is given too much, or whose disk fails.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use circlet_node::{Client, ClientError, Op, Txn, TxnError, limits};
use tokio::task::JoinSet;

use crate::fixture::{Cluster, eventually, n};
use crate::service::{read, write};

const MIB: f64 = (1 << 20) as f64;

#[tokio::test]
async fn each_limit_on_a_transaction_is_reached_and_not_passed() {
    let cluster = Cluster::found("rowa:1").await;
    let client = cluster.client();
    let key = |bytes| vec![b'k'; bytes].into();
    let put = |name: u8, bytes| Op::Write(vec![name].into(), vec![0; bytes].into());
    let get = |name: u8| Op::Read(vec![name].into());
    let (value, half) = (limits::VALUE_BYTES, limits::TXN_BYTES / 2 - 1);
    let cases: [(&dyn Fn(usize) -> Vec<Op>, _); 6] = [
        (
            &|over| vec![Op::Read(key(limits::KEY_BYTES + over))],
            TxnError::KeyTooLong,
        ),
        (&|over| vec![put(0, value + over)], TxnError::ValueTooLong),
        (
            &|over| vec![Op::Append(vec![0].into(), vec![0; over].into())],
            TxnError::ValueTooLong,
        ),
        (
            &|over| vec![get(9); limits::TXN_STEPS + over],
            TxnError::TxnTooLarge,
        ),
        (
            &|over| vec![put(1, half), put(2, half + over)],
            TxnError::TxnTooLarge,
        ),
        (
            &|over| vec![get(0); limits::READ_BYTES / value + over],
            TxnError::ReadTooLarge,
        ),
    ];
    for (ops, refusal) in cases {
        client.execute(Txn::new(ops(0))).await.unwrap();
        let error = client.execute(Txn::new(ops(1))).await.unwrap_err();
        assert!(error.is_definite());
        assert_eq!(error, refusal.into());
    }
}

#[tokio::test]
async fn a_full_node_refuses_clients_but_not_administrators() {
    let cluster = Cluster::prepare("rowa:1", |config| config.max_connections = 2);
    let cluster = cluster.launch().await;
    let seated = [cluster.client(), cluster.client()];
    for client in &seated {
        client.status(n(1)).await.unwrap();
    }
    let error = cluster.client().status(n(1)).await.unwrap_err();
    assert!(error.is_definite());
    assert!(error.to_string().contains("too many clients"), "{error}");
    cluster.admin().status(n(1)).await.unwrap();
    drop(seated);
    write(&cluster.client(), "key", "value").await;
}

/// Keeps `callers` updates in flight until `goal` have succeeded. Gives how many succeeded and how
/// many were refused.
async fn press(client: &Client, callers: usize, goal: usize) -> (usize, usize) {
    let call = |caller: usize| {
        let client = client.clone();
        let ops = [
            Op::Write(caller.to_string().into(), vec![0; 1000].into()),
            Op::Add("count".into(), 1),
        ];
        async move {
            let result = client.execute_at(n(1), Txn::new(ops)).await;
            if result.is_err() {
                // As `Client::execute` does before it asks the same node again.
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            (caller, result)
        }
    };
    let began = Instant::now();
    let mut calls: JoinSet<_> = (0..callers).map(call).collect();
    let (mut done, mut refused) = (0, 0);
    while let Some(finished) = calls.join_next().await {
        let (caller, result) = finished.unwrap();
        match result {
            Ok(_) => done += 1,
            Err(ClientError::Txn(TxnError::Overloaded)) => refused += 1,
            Err(error) => panic!("{error}"),
        }
        if done < goal {
            calls.spawn(call(caller));
        }
    }
    let rate = done as f64 / began.elapsed().as_secs_f64();
    println!("{callers} callers: {rate:.0} updates a second, and {refused} refused");
    (done, refused)
}

async fn node_for_64_requests() -> Cluster {
    let cluster = Cluster::prepare("rowa:1", |config| {
        config.max_requests = 64;
        config.lease = Duration::from_secs(5);
    });
    cluster.launch().await
}

#[tokio::test]
async fn at_ten_times_its_capacity_a_node_refuses_the_excess_and_does_the_rest() {
    let cluster = node_for_64_requests().await;
    let client = cluster.client();
    let (within, refused) = press(&client, 64, 10_000).await;
    assert_eq!(refused, 0);
    let before = cluster.resident_bytes(n(1)).await;
    let (beyond, refused) = press(&client, 640, 10_000).await;
    assert!(refused > 0);
    let count = read(&client, "count").await.unwrap();
    assert_eq!(count, (within + beyond).to_string());
    assert!(cluster.resident_bytes(n(1)).await < before + 32.0 * MIB);
}

#[tokio::test]
async fn a_client_holds_back_what_its_node_would_refuse() {
    let cluster = node_for_64_requests().await;
    let client = cluster.client();
    let caller = |_| {
        let client = client.clone();
        async move {
            for _ in 0..10 {
                let add = Txn::new([Op::Add("count".into(), 1)]);
                client.execute(add).await.unwrap();
            }
        }
    };
    (0..640)
        .map(caller)
        .collect::<JoinSet<_>>()
        .join_all()
        .await;
    assert_eq!(read(&client, "count").await.unwrap(), "6400");
    // Each refusal costs one of the client's 2,048 places, and 6,400 successes win few back.
    let refused = r#"circlet_transactions_total{kind="update",result="overloaded"}"#;
    let refused = cluster.metric(n(1), refused).await;
    assert!((1.0..3000.0).contains(&refused), "{refused}");
}

#[tokio::test]
async fn large_replies_that_pile_up_are_refused_and_the_connection_stays() {
    let cluster = Cluster::found("rowa:1").await;
    let client = cluster.client();
    write(&client, "large", vec![0; limits::VALUE_BYTES]).await;
    let query = |_| {
        let (client, txn) = (client.clone(), Txn::new([Op::Read("large".into())]));
        async move { client.execute_at(n(1), txn).await.err() }
    };
    let errors = (0..500).map(query).collect::<JoinSet<_>>().join_all().await;
    let overloaded = Some(TxnError::Overloaded.into());
    assert!(errors.contains(&None) && errors.contains(&overloaded));
    assert!(errors.iter().all(|e| e.is_none() || *e == overloaded));
    assert!(cluster.resident_bytes(n(1)).await < 128.0 * MIB);
}

/// Writes until the node fails, and checks that it stopped and lost nothing it acknowledged.
async fn write_until_the_node_stops(cluster: &mut Cluster) -> usize {
    let client = cluster.client();
    let txn = Txn::new([
        Op::Write("filler".into(), vec![0; 10_000].into()),
        Op::Add("count".into(), 1),
    ]);
    let mut acknowledged = 0;
    while client.execute_at(n(1), txn.clone()).await.is_ok() {
        acknowledged += 1;
        assert!(acknowledged < 1000, "the node does not notice");
    }
    assert_eq!(cluster.await_exit(n(1)).await.code(), Some(255));
    assert!(cluster.log(n(1)).contains("cannot write to"));

    cluster.start(n(1));
    let count = read(&cluster.client(), "count").await.unwrap_or("0".into());
    let count: usize = str::from_utf8(&count).unwrap().parse().unwrap();
    assert!((acknowledged..=acknowledged + 1).contains(&count));
    acknowledged
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_stops_the_node_without_acknowledging() {
    use rustix::process::{Resource, Rlimit, prlimit};
    let mut cluster = Cluster::found("rowa:1").await;
    let full = Rlimit {
        current: Some(300_000),
        maximum: Some(300_000),
    };
    prlimit(Some(cluster.pid(n(1))), Resource::Fsize, full).unwrap();
    assert!(write_until_the_node_stops(&mut cluster).await > 0);
}

#[tokio::test]
#[ignore = "needs strace, and the right to trace"]
async fn a_failed_sync_stops_the_node_without_acknowledging() {
    let mut cluster = Cluster::found("rowa:1").await;
    let log = cluster.dir.path().join("strace.log");
    let mut strace = Command::new("strace")
        .args(["-f", "-e", "trace=fdatasync"])
        .args(["-e", "inject=fdatasync:error=EIO", "-p"])
        .arg(cluster.pid(n(1)).as_raw_pid().to_string())
        .stdin(Stdio::null())
        .stderr(std::fs::File::create(&log).unwrap())
        .spawn()
        .expect("strace runs");
    let attached = async || std::fs::read_to_string(&log).unwrap().contains("attached");
    eventually("strace attaches", attached).await;
    assert_eq!(write_until_the_node_stops(&mut cluster).await, 0);
    strace.wait().unwrap();
}
