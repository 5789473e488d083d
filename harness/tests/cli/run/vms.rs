use super::*;

#[test]
#[ignore = "needs QEMU, a kernel, busybox, sshd, nftables and iproute2; CIRCLET_VM_TOOLS may name a folder for --tools"]
fn guests_take_partitions_clock_faults_and_a_power_cut() {
    let mut command = Command::new(CIRCLET);
    command.args(["vms", "--count", "4", "--dir", "vms"]);
    command.args(
        std::env::var_os("CIRCLET_VM_TOOLS")
            .into_iter()
            .flat_map(|dir| ["--tools".into(), dir]),
    );
    let mut guests = Circlet::start(command, &[]);
    guests.await_note("the guests are up");
    let run = |line: &str, schedule: &str| {
        let mut command = Command::new(CIRCLET);
        command
            .args([
                "run",
                "--json",
                "--rate",
                "50",
                "--schedule",
                "s.toml",
                "--recovery-timeout",
                "5m",
            ])
            .args(line.split(' '));
        command.arg("--hosts").arg(guests.path("vms/hosts.toml"));
        Circlet::start(command, &[("s.toml", schedule)])
    };

    let everything = r#"fault = [
        { at = 1, for = 2, kind = "delay", nodes = ["n1"], by = "50ms" },
        { at = 1, for = 2, kind = "duplicate", nodes = ["n2"], rate = 0.3 },
        { at = 1, for = 6, kind = "clock-bump", nodes = ["n1"], by_ms = -3600000 },
        { at = 1, for = 6, kind = "clock-strobe", nodes = ["n2"], by_ms = 5000, period = "100ms" },
        { at = 4, for = 4, kind = "partition", cut = [["n1"], ["n2", "n3"]], must_commit = true },
        { at = 9, for = 1, kind = "power-cut", nodes = ["n1", "n2", "n3"], when_healthy = true },
    ]"#;
    let results = run("--quorum majority:3", everything).results(0);
    assert_eq!(
        faults(&results),
        "clock-bump clock-strobe delay duplicate partition power-cut"
    );

    guests.signal(Signal::KILL);
    eventually("no guest", || processes_in(guests.dir.path()).is_empty());
}
