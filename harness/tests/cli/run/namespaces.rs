use std::os::unix::fs::PermissionsExt;

use super::*;

/// This machine's own links and firewall.
fn own_network() -> Vec<u8> {
    let output = Command::new("sh")
        .args(["-c", "ip -brief link && nft list ruleset"])
        .output()
        .unwrap();
    assert!(output.status.success());
    output.stdout
}

#[test]
#[ignore = "needs root, to become another user, and nftables and iproute2"]
fn an_ordinary_user_gets_real_partitions() {
    let home = TempDir::new().unwrap();
    fs::set_permissions(&home, fs::Permissions::from_mode(0o777)).unwrap();
    let binary = home.path().join("circlet");
    assert!(
        Command::new("cp")
            .arg(CIRCLET)
            .arg(&binary)
            .status()
            .unwrap()
            .success()
    );
    let mut command = Command::new("setpriv");
    command
        .args(["--reuid=65534", "--regid=65534", "--clear-groups"])
        .arg(binary)
        .env("PATH", "/usr/bin:/bin");
    command.args("run --json --hosts netns --nemesis partition,flap,loss,kill --time-limit 6 --nemesis-interval 1".split(' '));
    command
        .args(GENTLY)
        .arg("--store")
        .arg(home.path().join("store"));
    assert_eq!(
        faults(&Circlet::start(command, &[]).results(0)),
        "flap kill loss partition"
    );
}

#[test]
#[ignore = "needs root, nftables and iproute2"]
fn the_machine_is_untouched_and_sigkill_leaves_nothing() {
    let before = own_network();
    let schedule = "time_limit = 600\nfault = [\
        {at = 0, kind = 'partition', cut = [['n1'], ['n2', 'n3']]}, {at = 1, kind = 'pause', nodes = ['n1']}]";
    let mut run = Circlet::run_with(
        "--hosts netns --quorum majority:3 --schedule s.toml",
        &[("s.toml", schedule)],
    );
    run.await_note("pause: n1");
    let namespace = |process: &Process| {
        fs::read_link(format!("/proc/{}/ns/net", process.pid.as_raw_nonzero())).ok()
    };
    let namespaces: std::collections::BTreeSet<_> = processes_in(run.dir.path())
        .iter()
        .filter_map(namespace)
        .collect();
    assert_eq!(namespaces.len(), 4);
    assert!(!namespaces.contains(&fs::read_link("/proc/self/ns/net").unwrap()));
    assert_eq!(own_network(), before);

    run.signal(Signal::KILL);
    eventually("no process", || processes_in(run.dir.path()).is_empty());
    assert_eq!(fs::read_dir(run.path("store/.work")).unwrap().count(), 0);
    assert_eq!(own_network(), before);
}
