//! `circlet quorum`, run as a user would.

use std::process::Command;

use serde_json::Value;

/// The exit code, standard output and standard error.
fn quorum(args: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_circlet"));
    let output = command
        .arg("quorum")
        .args(args.split(' '))
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

fn stdout(args: &str) -> String {
    let (code, out, err) = quorum(args);
    assert_eq!(code, 0, "{args}: {err}");
    out
}

fn json(args: &str) -> Value {
    serde_json::from_str(&stdout(&format!("{args} --json"))).unwrap()
}

#[test]
fn analyze_gives_the_measures_of_the_papers_system() {
    let analysis = json("analyze beta:16x1:15 --p 0.5 --read-fraction 0.75");
    for (field, expected) in [
        ("nodes", 16.0),
        ("min_read_quorum", 2.0),
        ("min_write_quorum", 15.0),
        ("read_capacity", 8.0),
        ("fault_tolerance", 14.0),
        ("read_resilience", 14.0),
        ("write_resilience", 1.0),
        ("resilience", 7.0),
        ("read_availability", 1.0 - 17.0 / 65536.0),
        ("write_availability", 17.0 / 65536.0),
        ("load", (0.75 * 2.0 + 0.25 * 15.0) / 16.0),
    ] {
        let found = analysis[field].as_f64().unwrap();
        assert!((found - expected).abs() < 1e-12, "{field}: {found}");
    }
}

#[test]
fn analyze_draws_the_ring() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("ring.svg");
    let text = stdout(&format!("analyze alpha:1,2,5:2 --svg {}", file.display()));
    for arc in ["[n1]", "[n2 n3]", "[n4 .. n8]"] {
        assert!(text.contains(arc), "{text}");
    }
    let drawing = std::fs::read_to_string(file).unwrap();
    assert_eq!(drawing.matches("<circle").count(), 8);
    assert_eq!(drawing.matches("<polygon").count(), 3);
    assert!(stdout("analyze majority:1000").lines().count() < 30);
}

#[test]
fn compare_writes_tables_and_plots() {
    let dir = tempfile::tempdir().unwrap();
    let out = dir.path().join("figures");
    let table = stdout(&format!(
        "compare alpha:1,4,4:2 grid:2x8 --csv --out {}",
        out.display()
    ));
    let read = |name| std::fs::read_to_string(out.join(name)).unwrap();
    assert_eq!(read("summary.csv"), table);
    assert!(table.starts_with("spec,nodes,") && table.contains("\n\"alpha:1,4,4:2\",9,"));
    assert!(read("availability.csv").contains("\ngrid:2x8,0.5,0.9922027587890625,"));
    assert!(read("load.csv").contains("\ngrid:2x8,1.0,0.125\n"));
    assert!(read("read-availability.svg").contains("grid:2x8"));
    let writes = read("write-availability.svg");
    assert!(writes.contains("alpha:1,4,4:2, whole quorum"));
    assert!(writes.contains("alpha:1,4,4:2, the paper"));
    assert_eq!(
        json("compare rowa:3 majority:5")[1],
        json("analyze majority:5")
    );
}

#[test]
fn plan_lists_specs_that_meet_the_constraints() {
    let flags = "--zones a=4,b=3,c=3 --capacities 3,1,1 --p 0.99,0.9,0.9 --read-fraction 0.8";
    let plan = json(&format!(
        "plan {flags} --survive 3 --survive-zones 1 --read-capacity 3 --limit 6"
    ));
    let systems = plan["systems"].as_array().unwrap();
    assert_eq!(systems.len(), 6);
    assert_eq!(systems[0]["best_for"][0], "load");
    for system in systems {
        let spec = system["spec"].as_str().unwrap();
        let analysis = json(&format!("analyze {spec} --read-fraction 0.8"));
        assert_eq!(analysis["load"], system["load"]);
        assert!(analysis["resilience"].as_u64() >= Some(3));
        assert!(analysis["read_capacity"].as_u64() >= Some(3));
        assert_eq!(system["zone_resilience"], 1);

        let capacities = spec.split_once('@').unwrap().1.split(',');
        let machines = system["machines"].as_array().unwrap().iter();
        let in_zone_a = machines.map(|name| name.as_str().unwrap().starts_with("a-"));
        assert!(capacities.map(|capacity| capacity == "3").eq(in_zone_a));
    }
    assert!(stdout("plan --nodes 6").contains("rowa:6"));
}

#[test]
fn an_impossible_plan_says_what_is_possible() {
    let (code, out, _) = quorum("plan --nodes 6 --survive 3");
    let words: Vec<_> = out.split_whitespace().collect();
    assert_eq!(code, 1);
    assert!(words.join(" ").contains("--survive 2 "), "{out}");
}

#[test]
fn bad_usage_names_its_cause() {
    for (args, cause) in [
        ("analyze beta:4x1:2", "majority of its arcs"),
        ("analyze rowa:3 --p 1.5", "from 0 to 1"),
        (
            "analyze rowa:3 --svg /dev/null/ring.svg",
            "cannot write /dev/null/ring.svg",
        ),
        (
            "compare rowa:3 --out /dev/null/figures",
            "cannot create /dev/null/figures",
        ),
        ("plan", "--nodes"),
        ("plan --nodes 129", "128"),
        ("plan --zones 100,100", "1 to 128 nodes"),
        ("plan --zones a,b", "give every zone a size"),
        ("plan --zones a=1,a=2", "twice"),
        ("plan --zones a=0", "from 1 up"),
        ("plan --zones a,b,c --nodes 2", "at least 3 nodes"),
        ("plan --zones 2,2 --nodes 5", "--zones has 4"),
        ("plan --nodes 3 --p 0.9,0.8", "--p has 2 values"),
        ("plan --nodes 2 --capacities 1,0", "a capacity is between"),
    ] {
        let (code, out, err) = quorum(args);
        assert!(
            code == 254 && out.is_empty() && err.contains(cause),
            "{args}: {err}"
        );
    }
}

#[test]
fn measure_finds_the_formula_except_where_fenced_loses_its_majority() {
    let dir = tempfile::tempdir().unwrap();
    let out = dir.path().display();
    let study = json(&format!(
        "measure beta:5x1:4 --p 0.5 --trials 4 --out {out}"
    ));
    // Two of the five nodes are a read quorum, three a majority and four a write quorum.
    let [two, three, four] = [26.0, 16.0, 6.0].map(|subsets| subsets / 32.0);
    for (point, onset, fenced) in [(0, "one-by-one", two), (1, "all-at-once", three)] {
        let point = &study["points"][point];
        assert_eq!(point["onset"], onset);
        for (field, expected) in [
            ("formula", two),
            ("whole_write_quorum", four),
            ("published_reads", two),
            ("published_writes", two),
            ("fenced_reads", fenced),
            ("fenced_writes", fenced),
            ("fenced_invalid", 0.0),
            ("standard_error", 0.0),
        ] {
            let found = point[field].as_f64().unwrap();
            assert!((found - expected).abs() < 1e-9, "{onset} {field}: {found}");
        }
    }
    assert!(study["points"][0]["published_invalid"].as_f64().unwrap() > 0.0);
    let read = |name| std::fs::read_to_string(dir.path().join(name)).unwrap();
    assert_eq!(read("measured.csv").lines().count(), 1 + 2 * 101);
    assert!(read("writes-all-at-once.svg").contains("a whole write quorum"));
}

#[test]
fn measure_repeats_an_outage_on_real_processes() {
    let dir = tempfile::tempdir().unwrap();
    let store = dir.path().display();
    let study = json(&format!(
        "measure majority:3 --trials 2 --spot-checks 1 --store {store}"
    ));
    let check = &study["spot_checks"][0];
    assert_eq!(check["dead"].as_array().unwrap().len(), 1);
    assert_eq!(
        (&check["real_writes"], &check["valid"]),
        (&true.into(), &true.into())
    );
}
