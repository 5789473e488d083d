//! The HTTP API, request by request.

use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::fixture::{Cluster, eventually};
use crate::wire::Wire;

impl Cluster {
    fn entry(&self, key: &str) -> Value {
        self.ok(&format!("GET kv/{key}"), "")[0].take()
    }

    fn session(&self, terms: Value) -> String {
        self.ok("PUT session/create", terms)["ID"]
            .as_str()
            .unwrap()
            .into()
    }

    fn acquire(&self, key: &str, session: &str) -> bool {
        self.ok(&format!("PUT kv/{key}?acquire={session}&flags=7"), session) == true
    }

    /// The answer to a blocking query, which `change` ends.
    fn watch(&self, query: &str, change: impl FnOnce()) -> crate::wire::Answer {
        let index = self.ask(&format!("GET {query}"), "").index();
        let idle = self.ask(&format!("GET {query}&index={index}&wait=20ms"), "");
        assert_eq!(idle.index(), index);
        let mut wire = Wire::plain(&self.address);
        wire.send(&format!("GET {query}&index={index}"), "")
            .unwrap();
        change();
        let answer = wire.receive().unwrap();
        assert_ne!(answer.index(), index);
        answer
    }
}

fn steps(steps: impl IntoIterator<Item = Value>) -> Value {
    steps.into_iter().map(|step| json!({"KV": step})).collect()
}

#[test]
fn keys_are_those_of_every_other_client() {
    let cluster = Cluster::new("rowa:1");
    assert_eq!(cluster.ask("GET kv/app/a", "").status, 404);
    assert_eq!(
        cluster.ok("PUT kv/app/a?cas=0&flags=18446744073709551615", "one"),
        true
    );
    assert_eq!(cluster.ok("PUT kv/app/a?cas=0", "two"), false);
    assert_eq!(cluster.exits(0, "kv get app/a"), "one\n");
    let first = cluster.entry("app/a");
    assert_eq!(
        (&first["Value"], &first["Flags"]),
        (&json!("b25l"), &json!(u64::MAX))
    );
    assert_eq!(
        first["ModifyIndex"],
        cluster.ask("GET kv/app/a", "").index()
    );
    let cas = format!("kv/app/a?cas={}", first["ModifyIndex"]);
    assert_eq!(cluster.ok(&format!("PUT {cas}"), ""), true);
    assert_eq!(cluster.ok(&format!("PUT {cas}"), "late"), false);
    assert_eq!(cluster.ok(&format!("DELETE {cas}"), ""), false);
    let second = cluster.entry("app/a");
    assert_eq!(
        (&second["Value"], &second["Flags"]),
        (&Value::Null, &json!(0))
    );

    cluster.exits(0, "kv put app/db/port 5432");
    cluster.ok("PUT kv/app/db/a%20b+c?flags=3", "x");
    assert_eq!(cluster.ask("GET kv/app/db/port?raw", "").body, "5432");
    assert_eq!(
        cluster.ok("GET kv/app/?keys&separator=/", ""),
        json!(["app/a", "app/db/"])
    );
    let tree = cluster.ok("GET kv/?recurse", "");
    assert_eq!(
        (&tree[1]["Key"], &tree[1]["Flags"]),
        (&json!("app/db/a b+c"), &json!(3))
    );
    assert_eq!(tree.as_array().unwrap().len(), 3);

    let put = || drop(cluster.exits(0, "kv put app/new 1"));
    assert_eq!(cluster.watch("kv/app/new?raw", put).body, "1");
    assert_eq!(
        cluster.watch("kv/app/?recurse", put).json()[3]["Key"],
        "app/new"
    );
    let delete = || drop(cluster.ok("DELETE kv/app/db?recurse", ""));
    assert_eq!(
        cluster.watch("kv/app/?keys", delete).json(),
        json!(["app/a", "app/new"])
    );
    let delete = || drop(cluster.ok("DELETE kv/app/new", ""));
    assert_eq!(cluster.watch("kv/app/new?raw", delete).status, 404);
}

#[test]
fn a_transaction_sees_its_own_steps_and_is_all_or_nothing() {
    let cluster = Cluster::new("rowa:1");
    cluster.ok("PUT kv/t/old?flags=1", "1");
    let index = cluster.entry("t/old")["ModifyIndex"].take();
    let body = steps([
        json!({"Verb": "check-index", "Key": "t/old", "Index": index}),
        json!({"Verb": "delete-tree", "Key": "t/"}),
        json!({"Verb": "check-not-exists", "Key": "t/old"}),
        json!({"verb": "cas", "key": "t/new", "value": "Mg==", "flags": 2, "Session": ""}),
        json!({"Verb": "get-tree", "Key": "t/"}),
    ]);
    let results = cluster.ok("PUT txn", &body)["Results"].take();
    let shown = |it: &Value| json!([it["KV"]["Key"], it["KV"]["Value"], it["KV"]["Flags"]]);
    assert_eq!(
        results
            .as_array()
            .unwrap()
            .iter()
            .map(shown)
            .collect::<Value>(),
        json!([["t/old", null, 1], ["t/new", null, 2], ["t/new", "Mg==", 2]])
    );
    let refused = steps([
        json!({"Verb": "delete", "Key": "t/new"}),
        json!({"Verb": "get", "Key": "t/new"}),
    ]);
    let answer = cluster.ask("PUT txn", refused);
    assert_eq!(
        (answer.status, &answer.json()["Errors"][0]["OpIndex"]),
        (409, &json!(1))
    );
    let read = cluster.ok("PUT txn", steps([json!({"Verb": "get", "Key": "t/new"})]));
    assert_eq!(read["Results"][0]["KV"], cluster.entry("t/new"));

    // The most steps, of the kind that takes most of the store's.
    let session = cluster.session(json!({"Behavior": "delete"}));
    for verb in ["lock", "lock", "unlock"] {
        let step = |n| json!({"Verb": verb, "Key": format!("l/{n}"), "Session": session});
        cluster.ok("PUT txn", steps((0..64).map(step)));
    }
}

#[test]
fn a_lock_has_one_holder_and_a_delay_after_it() {
    let cluster = Cluster::new("rowa:1");
    let first = cluster.session(json!({"Name": "first", "LockDelay": "1s"}));
    let second = cluster.session(json!({"TTL": "1h", "Behavior": "delete"}));
    assert_eq!(
        cluster.ok("GET session/list", "").as_array().unwrap().len(),
        2
    );
    assert!(cluster.acquire("lock", &second) && !cluster.acquire("lock", &first));
    assert_eq!(
        cluster.ok(&format!("PUT kv/lock?release={first}"), ""),
        false
    );
    // Neither a release nor a deletion begins a delay.
    assert_eq!(
        cluster.ok(&format!("PUT kv/lock?release={second}"), ""),
        true
    );
    assert!(cluster.acquire("lock", &first) && cluster.acquire("lock", &first));
    cluster.ok("PUT kv/lock", "anyone may write");
    let held = cluster.entry("lock");
    assert_eq!(
        (&held["Session"], &held["LockIndex"]),
        (&json!(first), &json!(2))
    );

    let began = Instant::now();
    let destroy = || drop(cluster.ok(&format!("PUT session/destroy/{first}"), ""));
    assert_eq!(
        cluster
            .watch(&format!("session/info/{first}?stale"), destroy)
            .json(),
        json!([])
    );
    let freed = cluster.entry("lock");
    assert_eq!(
        (&freed["Session"], &freed["Value"]),
        (&Value::Null, &held["Value"])
    );
    assert!(freed["ModifyIndex"].as_u64() > held["ModifyIndex"].as_u64());
    eventually("the delay is over", || cluster.acquire("lock", &second));
    assert!(began.elapsed() >= Duration::from_secs(1));
    let late = cluster.ask(&format!("PUT kv/other?acquire={first}"), "");
    assert!(late.status == 500 && late.body.starts_with("invalid session"));
    assert_eq!(
        cluster
            .ask(&format!("PUT session/renew/{first}"), "")
            .status,
        404
    );

    let brief = cluster.session(json!({"ttl": "1s", "lockdelay": "0.5s", "behavior": "delete"}));
    assert!(cluster.acquire("brief", &brief) && cluster.acquire("tree/a", &second));
    cluster.ok("DELETE kv/tree?recurse", "");
    let began = Instant::now();
    assert_eq!(
        cluster.ok(&format!("PUT session/renew/{brief}"), "")[0]["TTL"],
        "1s"
    );
    eventually("it expires", || {
        cluster.ask("GET kv/brief", "").status == 404
    });
    assert!(began.elapsed() >= Duration::from_millis(1990));
    eventually("the delay is over", || cluster.acquire("brief", &second));
    assert!(began.elapsed() >= Duration::from_millis(2500));
    assert_eq!(cluster.entry("brief")["LockIndex"], 1);
    cluster.ok(&format!("PUT session/destroy/{second}"), "");
    assert_eq!(cluster.ask("GET kv/brief", "").status, 404);
    assert!(cluster.acquire("tree/a", &cluster.session(json!({}))));
}

#[test]
fn what_is_foreign_too_large_or_unsupported_is_refused() {
    let cluster = Cluster::new("rowa:1");
    let long = "x".repeat((1 << 20) + 1);
    let too_many = steps((0..65).map(|_| json!({"Verb": "get", "Key": "a"}))).to_string();
    for (status, request, body) in [
        (400, "PUT kv/", ""),
        (400, "PUT kv/a?cas=-1", ""),
        (400, "PUT kv/a?cas=1&acquire=x", ""),
        (400, "PUT kv/a?ns=team", ""),
        (400, "GET kv/a?dc=elsewhere", ""),
        (400, "GET kv/a?index=1&wait=soon", ""),
        (400, &format!("PUT kv/{}o", "%ff".repeat(24)), ""),
        (400, "PUT txn", "[{"),
        (400, "PUT txn", r#"[{"Service": {"Verb": "get"}}]"#),
        (
            400,
            "PUT txn",
            r#"[{"KV": {"Verb": "set", "Key": "a", "Value": "!"}}]"#,
        ),
        (400, "PUT session/create", r#"{"Checks": ["web"]}"#),
        (400, "PUT session/create", r#"{"TTL": "25h"}"#),
        (405, "POST kv/a", ""),
        (405, "GET session/create", ""),
        (413, "PUT kv/a", &long),
        (413, &format!("PUT kv/{}", &long[..4001]), ""),
        (413, "PUT txn", &too_many),
        (501, "GET catalog/services", ""),
    ] {
        let answer = cluster.ask(request, body);
        assert_eq!(answer.status, status, "{request}: {}", answer.body);
    }
    for (status, headers) in [
        (403, "Host: evil.example"),
        (403, "Host: 192.0.2.1"),
        (403, "Host: localhost\r\nOrigin: http://localhost:3000"),
        (403, "Host: localhost\r\nOrigin: null"),
        (413, "Host: localhost\r\nContent-Length: 99999999999"),
    ] {
        let mut wire = Wire::plain(&cluster.address);
        wire.write(&format!("PUT /v1/kv/a HTTP/1.1\r\n{headers}\r\n\r\n"))
            .unwrap();
        assert_eq!(wire.receive().unwrap().status, status, "{headers}");
    }
    assert_eq!(cluster.ok("GET kv/?keys", ""), json!([]));
    let refusal = cluster.exits(254, "cluster up --dir other --http 192.0.2.1:8500");
    assert!(refusal.contains("only for loopback") && !cluster.path("../other").exists());
}

#[test]
fn a_gateway_that_stops_finishes_its_updates_and_takes_no_more() {
    let mut cluster = Cluster::new("rowa:1");
    let count = |address: String, key: usize| {
        let (mut wire, mut done) = (Wire::plain(&address), 0);
        loop {
            match wire.ask(&format!("PUT kv/{key}"), &(done + 1).to_string()) {
                Ok(answer) if answer.status == 200 => done += 1,
                _ => return done,
            }
        }
    };
    let writers = [0, 1, 2, 3].map(|key| {
        let address = cluster.address.clone();
        std::thread::spawn(move || count(address, key))
    });
    eventually("all write", || {
        cluster.ok("GET kv/?keys", "") == json!(["0", "1", "2", "3"])
    });
    cluster.down();
    let done = writers.map(|writer| writer.join().unwrap());
    cluster.up("");
    assert_eq!(
        [0, 1, 2, 3].map(|key| cluster.ok(&format!("GET kv/{key}?raw"), "")),
        done
    );
}

#[test]
fn an_unknown_outcome_says_so() {
    let cluster = Cluster::new("rowa:1");
    cluster.ok("PUT kv/a", "1");
    cluster.signal("n1", Signal::STOP);
    let update = cluster.ask("PUT kv/a", "2");
    cluster.signal("n1", Signal::KILL);
    assert_eq!(
        (update.status, &*update.headers["X-Circlet-Effect"]),
        (504, "unknown")
    );
    assert!(update.body.starts_with("outcome unknown"));
}
