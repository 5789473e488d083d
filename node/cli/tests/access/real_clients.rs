//! Programs that were written for Consul, unchanged.

use std::fs::{self, File};
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::fixture::{Cluster, Running, eventually};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

#[test]
#[ignore = "needs python3-consul"]
fn python_consul_works() {
    let cluster = Cluster::new("majority:3");
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-c", include_str!("python_consul.py"), &cluster.address]);
    // The library would prefer this to the address that it is given.
    assert!(
        python
            .env_remove("CONSUL_HTTP_ADDR")
            .status()
            .unwrap()
            .success()
    );
}

/// A Patroni with its PostgreSQL.
struct Member {
    dir: TempDir,
    port: u16,
    patroni: Option<Running>,
}

fn postgres_programs() -> PathBuf {
    let releases = fs::read_dir("/usr/lib/postgresql").unwrap();
    releases
        .map(|it| it.unwrap().path().join("bin"))
        .max()
        .unwrap()
}

impl Member {
    fn start(name: &str, cluster: &Cluster) -> Self {
        let dir = TempDir::new().unwrap();
        let sockets = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [api, port] = sockets.map(|it| it.local_addr().unwrap().port());
        let config = serde_json::json!({
            "scope": "demo",
            "name": name,
            "consul": {"host": cluster.address},
            "restapi": {"listen": format!("127.0.0.1:{api}"), "connect_address": format!("127.0.0.1:{api}")},
            "bootstrap": {
                "dcs": {"ttl": 20, "loop_wait": 1, "retry_timeout": 9},
                "initdb": ["no-sync", {"auth": "trust"}],
            },
            "postgresql": {
                "listen": format!("127.0.0.1:{port}"),
                "connect_address": format!("127.0.0.1:{port}"),
                "data_dir": dir.path().join("data"),
                "bin_dir": postgres_programs(),
                "pgpass": dir.path().join("pgpass"),
                "authentication": {"superuser": {"username": "postgres"}, "replication": {"username": "postgres"}},
                "parameters": {"unix_socket_directories": "", "fsync": "off", "shared_buffers": "8MB"},
                "basebackup": {"checkpoint": "fast"},
            },
            "watchdog": {"mode": "off"},
        });
        fs::write(dir.path().join("patroni.yml"), config.to_string()).unwrap();
        let log = File::create(dir.path().join("log")).unwrap();
        let mut command = Command::new("/usr/bin/patroni");
        command
            .arg("patroni.yml")
            .current_dir(&dir)
            .env_clear()
            .env("PATH", "/usr/bin");
        command.stdout(log.try_clone().unwrap()).stderr(log);
        if dir.path().metadata().unwrap().uid() == 0 {
            chown(&dir, Some(NOBODY), Some(NOBODY)).unwrap();
            command.uid(NOBODY).gid(NOBODY);
        }
        let patroni = Some(Running(command.spawn().unwrap()));
        Self { dir, port, patroni }
    }

    fn sql(&self, statement: &str) -> Option<String> {
        let mut psql = Command::new(postgres_programs().join("psql"));
        let url = format!("postgres://postgres@127.0.0.1:{}/postgres", self.port);
        let output = psql.args(["-XAtc", statement, &url]).output().unwrap();
        output
            .status
            .success()
            .then(|| String::from_utf8(output.stdout).unwrap().trim().into())
    }

    /// As when its machine fails: the lock is not given back.
    fn crash(&mut self) {
        self.patroni = None;
        let file = self.dir.path().join("data/postmaster.pid");
        let pid = fs::read_to_string(&file)
            .ok()
            .and_then(|it| it.lines().next()?.parse().ok());
        if pid
            .and_then(Pid::from_raw)
            .is_some_and(|pid| kill_process(pid, Signal::QUIT).is_ok())
        {
            eventually("PostgreSQL has stopped", || !file.exists());
        }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        println!("{}", self.log());
        self.crash();
    }
}

#[test]
#[ignore = "needs patroni, python3-consul and postgresql"]
fn patroni_fails_over_while_a_node_is_down() {
    let cluster = Cluster::new("majority:3");
    let leader = || cluster.ask("GET kv/service/demo/leader?raw", "").body;
    let mut first = Member::start("first", &cluster);
    eventually("the first leads", || leader() == "first");
    let second = Member::start("second", &cluster);

    cluster.signal("n1", Signal::KILL);
    first.sql("create table t as select 1 as n").unwrap();
    eventually("the second follows", || {
        second.sql("select n from t").is_some()
    });
    let turns = || first.log().matches("the leader with the lock").count();
    let before = turns();
    eventually("the first keeps its lock", || turns() > before + 2);
    assert!(!first.log().contains("demot"));
    assert_eq!(second.sql("insert into t values (2)"), None);

    first.crash();
    eventually("the second leads", || {
        second.sql("insert into t values (2)").is_some()
    });
    assert_eq!(leader(), "second");
    assert_eq!(second.sql("select sum(n) from t").unwrap(), "3");
}
