//! The upgrade from the last release, by the documented steps, with clients of both releases.

use super::*;

/// A node that ends with the test.
struct Node(Child);

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs the last release, as CIRCLET_OLD_BINARY"]
fn old_and_new_clients_work_at_every_step_and_the_last_cannot_be_undone() {
    let (old, new) = (&*crate::old_binary(), env!("CARGO_BIN_EXE_circlet"));
    let shell = Shell::new();
    let command = |binary: &str, line: &str| {
        let mut command = Command::new(binary);
        command
            .current_dir(&shell.dir)
            .args(line.split_whitespace());
        command
    };
    let ok = |binary: &str, line: &str| {
        let output = command(binary, line).output().unwrap();
        assert!(output.status.success(), "{binary} {line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let node = |id: usize| format!("node --config circlet-cluster/n{id}/node.toml");
    let start = |binary, id| {
        Node(
            command(binary, &node(id))
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        )
    };
    let stop = |Node(child): &mut Node| {
        kill_process(Pid::from_child(child), Signal::TERM).unwrap();
        assert!(child.wait().unwrap().success());
    };
    let mut count = 0;
    let mut use_both = || {
        shell.await_readers(json!(["n1", "n2", "n3"]));
        for binary in [old, new] {
            count += 1;
            ok(binary, &format!("kv put a {count} --timeout 30"));
            for reader in [old, new] {
                assert_eq!(ok(reader, "kv get a --timeout 30"), format!("{count}\n"));
            }
            let bench = "bench --client circlet-cluster/client/client.toml --keys 50 \
                --read-fraction 0.5 --rate 200 --warm-up 0 --time-limit 0.3";
            ok(binary, bench);
            ok(binary, "cluster status");
            ok(binary, &format!("cluster backup {count}.backup"));
        }
        ok(old, &format!("cluster restore {count}.backup --check"));
    };

    // A loopback address of its own, so that nothing takes a stopped node's port.
    let [.., high, low] = std::process::id().to_be_bytes();
    let addresses = [1, 2, 3].map(|id| format!("127.{}.{low}.254:740{id}", high | 1));
    ok(
        old,
        &format!(
            "cluster init --quorum majority:3 --lease 1s {}",
            addresses.join(" ")
        ),
    );
    let mut nodes = [1, 2, 3].map(|id| {
        ok(old, &format!("{} --init", node(id)));
        start(old, id)
    });
    // The first is taken back once, which is possible until the last has been upgraded.
    for (binary, id) in [(new, 1), (old, 1), (new, 1), (new, 2), (new, 3)] {
        use_both();
        assert_contains(
            &shell.ok("cluster status"),
            &["version  1", "upgrade is unfinished"],
        );
        // Whichever release the node has that is asked, the refusal is definite.
        for line in ["kv list", "kv delete --prefix a", "kv watch a --prefix"] {
            assert_contains(&shell.exits(254, line), &["a finished upgrade"]);
        }
        stop(&mut nodes[id - 1]);
        nodes[id - 1] = start(binary, id);
    }
    eventually("the version rises", || {
        shell.json("cluster status")["version"] == 2
    });
    use_both();
    assert_eq!(shell.ok("kv list a --keys"), "a\n");
    assert_eq!(shell.json("cluster status")["warnings"], json!([]));

    stop(&mut nodes[0]);
    let refusal = command(old, &node(1)).output().unwrap();
    assert_eq!(refusal.status.code(), Some(254));
    assert_contains(
        &String::from_utf8_lossy(&refusal.stderr),
        &["it has format 2"],
    );
}
