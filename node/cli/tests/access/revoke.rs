//! `circlet cluster revoke`, on QUIC and on HTTPS.

use std::fs;

use circlet_node::{Client, ClientConfig, ClientOptions, NodeId};
use rustix::process::Signal;
use tokio::runtime::Runtime;

use crate::fixture::{Cluster, STORE, eventually};
use crate::wire::Wire;

/// One client of the cluster, which keeps its connections and the certificate that it began with.
struct Holder(Client, Runtime);

impl Holder {
    fn new(cluster: &Cluster, name: &str) -> Self {
        let config = ClientConfig::load(cluster.path(name).join("client.toml")).unwrap();
        Self(
            config.client(ClientOptions::default()).unwrap(),
            Runtime::new().unwrap(),
        )
    }

    fn call(&self, node: &str) -> Result<(), String> {
        let status = self
            .1
            .block_on(self.0.status(node.parse::<NodeId>().unwrap()));
        status.map(drop).map_err(|error| error.to_string())
    }

    #[track_caller]
    fn is_shut_out_of(&self, node: &str) {
        eventually(node, || {
            self.call(node).is_err_and(|it| it.contains("revoked"))
        });
    }
}

#[test]
fn it_holds_at_every_node_whatever_becomes_of_the_data() {
    let mut cluster = Cluster::new("majority:3");
    cluster.exits(0, "cluster backup before");
    cluster.exits(0, "cluster issue billing");
    let [billing, admin, client] =
        ["billing", "admin", "client"].map(|it| Holder::new(&cluster, it));
    assert_eq!((billing.call("n1"), admin.call("n2")), (Ok(()), Ok(())));
    for wrong in [
        "n1",
        "biling",
        "circlet-cluster/n1/identity.pem",
        "circlet-cluster/n1/ca.pem",
    ] {
        cluster.exits(254, &format!("cluster revoke {wrong}"));
    }

    cluster.signal("n3", Signal::KILL);
    let said = cluster.exits(2, "cluster revoke billing admin");
    assert!(said.contains("n1       enforces") && said.contains("n3       may not enforce"));
    assert!(billing.call("n1").is_err() && admin.call("n2").is_err());
    assert_eq!(client.call("n1"), Ok(()));
    let said = cluster.exits(
        2,
        "cluster status --client circlet-cluster/billing/client.toml",
    );
    assert!(said.contains("This certificate is revoked"), "{said}");
    // As on another machine, it has only its peers to learn from.
    fs::remove_file(cluster.path("n3/revoked.txt")).unwrap();
    let n3 = cluster.start(STORE, "n3");
    billing.is_shut_out_of("n3");
    eventually("it is saved", || {
        cluster.path("n3/data/revoked.txt").exists()
    });

    cluster.exits(0, "cluster issue admin");
    cluster.exits(0, "cluster restore before");
    cluster.exits(0, "cluster replace n1");
    billing.is_shut_out_of("n1");
    drop(n3);
    cluster.down();
    let _alone = cluster.start(STORE, "n3");
    admin.is_shut_out_of("n3");
}

#[test]
fn https_lets_in_only_clients_and_drops_one_that_is_revoked() {
    let mut cluster = Cluster::new("rowa:1");
    cluster.down();
    cluster.exits(254, "cluster issue gateway --serves n1.node.circlet");
    cluster.exits(0, "cluster issue gateway --serves 127.0.0.1,db1.example");
    let file = cluster.path("n1/node.toml");
    let http = "[http]\nlisten = '127.0.0.1:0'\nclient = '../gateway/client.toml'\n\
        identity = '../gateway/server.pem'\n";
    fs::write(&file, fs::read_to_string(&file).unwrap() + http).unwrap();
    cluster.up("");
    let address = cluster
        .after("n1/node.log", r#"HTTP API","address":""#)
        .unwrap();
    let connect = |identity: Option<&str>| {
        let identity = identity.map(|name| cluster.path(name));
        Wire::secret(
            &address,
            &cluster.path("client/ca.pem"),
            identity.as_deref(),
        )
    };
    let is_let_in = |identity| connect(identity).ask("GET agent/self", "").is_ok();
    for stranger in [None, Some("n1/identity.pem"), Some("gateway/server.pem")] {
        assert!(!is_let_in(stranger), "{stranger:?}");
    }

    cluster.exits(0, "cluster issue app");
    fs::rename(cluster.path("app/identity.pem"), cluster.path("leaked.pem")).unwrap();
    cluster.exits(0, "cluster issue app");
    let mut leaked = connect(Some("leaked.pem"));
    assert_eq!(leaked.ask("PUT kv/a", "1").unwrap().body, "true");
    leaked.send("GET kv/absent?index=1", "").unwrap();
    cluster.exits(0, "cluster revoke circlet-cluster/leaked.pem");
    assert!(leaked.receive().is_err());
    assert!(!is_let_in(Some("leaked.pem")) && is_let_in(Some("app/identity.pem")));

    // The nodes mend a list that the folder has lost.
    fs::remove_file(cluster.path("revoked.txt")).unwrap();
    assert!(
        cluster
            .exits(0, "cluster revoke --list")
            .starts_with("revoked  app,")
    );
    // A gateway takes up its next certificate.
    cluster.exits(0, "cluster revoke client");
    cluster.exits(0, "cluster issue client");
    eventually("it serves", || cluster.ask("GET kv/a", "").status == 200);
}

#[test]
#[ignore = "needs the first release in CIRCLET_OLD_BINARY"]
fn a_node_of_the_first_release_is_named_and_goes_on_serving() {
    let old = std::env::var("CIRCLET_OLD_BINARY").unwrap();
    let mut cluster = Cluster::new("rowa:2");
    cluster.down();
    for node in ["n1", "n2"] {
        fs::remove_dir_all(cluster.path(node).join("data")).unwrap();
        let mut init = std::process::Command::new(&old);
        init.args(["node", "--init", "--config"])
            .arg(cluster.path(node).join("node.toml"));
        assert!(init.status().unwrap().success());
    }
    let _nodes = [cluster.start(STORE, "n1"), cluster.start(&old, "n2")];
    let mut issue = std::process::Command::new(&old);
    issue
        .args(["cluster", "issue", "app", "--dir"])
        .arg(cluster.path(""));
    assert!(issue.output().unwrap().status.success());
    cluster.exits(0, "kv put a 1 --timeout 30");

    let said = cluster.exits(2, "cluster revoke circlet-cluster/app/identity.pem");
    assert!(said.contains("n2       may not enforce the list, as it runs the first release"));
    let app = Holder::new(&cluster, "app");
    app.is_shut_out_of("n1");
    assert_eq!(app.call("n2"), Ok(()));
    cluster.exits(0, "kv put a 2 --timeout 30");
}
