//! The published protocol on real processes.

use std::fs;

use circlet_node::{Protocol, Value, limits};
use rustix::process::Signal;

use crate::fixture::{Cluster, n};
use crate::service::{read, write};

#[tokio::test]
async fn it_warns_recovers_and_keeps_its_data_from_the_other_protocol() {
    let published = Cluster::prepare("rowa:3", |config| config.protocol = Protocol::Published);
    let mut cluster = published.launch().await;
    assert!(cluster.log(n(1)).contains("published protocol is unsafe"));

    // Three of these fill more than one page.
    let large = Value::from(vec![7; limits::VALUE_BYTES / 2]);
    let client = cluster.client();
    cluster.stop(n(1), Signal::KILL);
    for key in ["a", "b", "c"] {
        write(&client, key, large.clone()).await;
    }
    cluster.start(n(1));
    cluster.await_whole().await;
    for id in [n(2), n(3)] {
        cluster.stop(id, Signal::KILL);
    }
    assert_eq!(read(&cluster.client(), "c").await, Some(large));

    let path = cluster.config(n(2));
    let config = fs::read_to_string(&path).unwrap();
    fs::write(&path, config.replace("\"published\"", "\"fenced\"")).unwrap();
    let refusal = cluster.run(n(2), &[]);
    let said = String::from_utf8_lossy(&refusal.stderr);
    assert!(!refusal.status.success());
    assert!(said.contains("written by the published protocol"), "{said}");
}
