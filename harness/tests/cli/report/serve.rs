//! `circlet serve`.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::fixture::{Story, USUAL, benchmark};
use super::{CIRCLET, assert_contains, refusal, words};

pub(super) struct Server {
    child: Child,
    pub(super) address: String,
}

impl Server {
    pub(super) fn start(store: &Path) -> Self {
        let mut child = Command::new(CIRCLET)
            .args(["serve", "--port", "0", "--store"])
            .arg(store)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let url = BufReader::new(child.stdout.take().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        Self {
            child,
            address: url
                .trim_start_matches("http://")
                .trim_end_matches('/')
                .into(),
        }
    }

    fn send(&self, request: &str) -> String {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    fn get(&self, target: &str) -> String {
        self.send(&format!(
            "GET {target} HTTP/1.1\r\nHost: {}\r\n\r\n",
            self.address
        ))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn runs_are_listed_with_their_verdicts_and_compared() {
    let store = TempDir::new().unwrap();
    let server = Server::start(store.path());
    assert!(server.address.starts_with("127.0.0.1:"));
    assert_contains(&server.get("/"), &["no runs yet"]);

    let valid = USUAL.write(store.path(), "1");
    symlink(&valid, store.path().join("runs/latest")).unwrap();
    Story {
        has_anomaly: true,
        ..USUAL
    }
    .write(store.path(), "2");
    benchmark(store.path(), "3", "etcd", 3);
    benchmark(store.path(), "4", "redis", 30);
    fs::write(
        benchmark(store.path(), "5", "broken", 1).join("results.json"),
        "{",
    )
    .unwrap();
    assert_contains(
        &words(&server.get("/")),
        &[
            "5 runs",
            "unreadable benchmarks/5",
            "unchecked etcd",
            "invalid G-single",
            "valid circlet, list-append runs/1",
        ],
    );

    let page = server.get("/?run=benchmarks%2F3&run=benchmarks/4&run=runs/1");
    let drawing = words(&page[page.find("<svg").unwrap()..page.find("</svg>").unwrap()]);
    assert_contains(
        &drawing,
        &[
            "Percentiles of reads",
            "etcd, benchmarks/3",
            "redis, benchmarks/4",
        ],
    );
    assert_contains(&page, &["runs/1 has no latency"]);

    assert_contains(
        &server.get("/runs/latest/report.html"),
        &["200 OK", "text/html", "Valid: no anomaly"],
    );
    assert!(!valid.join("report.html").exists());
    assert_contains(&server.get("/runs/1/n1.log"), &["text/plain", "a log says"]);
}

#[test]
fn nothing_outside_the_store_is_served() {
    let dir = TempDir::new().unwrap();
    let store = dir.path().join("store");
    let outside = benchmark(dir.path(), "1", "secret", 1);
    let run = benchmark(&store, "1", "etcd", 1);
    fs::remove_file(run.join("test.json")).unwrap();
    symlink(outside.join("test.json"), run.join("test.json")).unwrap();
    symlink(&outside, store.join("benchmarks/2")).unwrap();
    let server = Server::start(&store);
    let absolute = format!("/{}/test.json", outside.display());
    for target in [
        "/../benchmarks/1/test.json",
        "/%2e%2e%2fbenchmarks/1/test.json",
        "/../benchmarks/1/report.html",
        "/benchmarks/1/test.json",
        "/benchmarks/1/report.html",
        "/benchmarks/2/test.json",
        "/benchmarks/2/report.html",
        "/%00",
        &absolute,
    ] {
        assert!(server.get(target).starts_with("HTTP/1.1 404"), "{target}");
    }
    let list = server.get("/?run=../benchmarks/1&run=benchmarks/1&run=benchmarks/2");
    assert!(list.starts_with("HTTP/1.1 200") && !list.contains("secret") && !list.contains("<svg"));
    assert_contains(
        &server.send("GET / HTTP/1.1\r\nHost: example.test\r\n\r\n"),
        &["403"],
    );
    assert_contains(&server.send("DELETE / HTTP/1.1\r\n\r\n"), &["405"]);
    assert_contains(&server.send("\0\r\n\r\n"), &["400"]);

    let port = server.address.rsplit(':').next().unwrap();
    assert_contains(
        &refusal(&["serve", "--port", port, "--store"], &store),
        &["cannot listen on 127.0.0.1"],
    );
    assert_contains(
        &refusal(&["serve", "--store"], &store.join("none")),
        &["there is no folder"],
    );
}
