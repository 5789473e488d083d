use std::process::{Command, Stdio};

use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::TestRunner;

use crate::{assert_close, p, seeded, spec, uneven_spec};

#[test]
#[ignore = "needs python3 with quoracle"]
fn load_and_resilience_agree_with_quoracle() {
    let mut runner = TestRunner::new(seeded(1));
    let random = (0..57).map(|_| uneven_spec(4, 3).new_tree(&mut runner).unwrap().current());
    let named = ["alpha:3x2:2", "alpha:1,4,4:2", "beta:5x1:3"].map(spec);
    let fractions = [0.9, 0.5, 0.0, 0.99, 1.0].into_iter().cycle();
    let cases: Vec<_> = named.into_iter().chain(random).zip(fractions).collect();
    let input = cases.iter().map(|(spec, read_fraction)| {
        let arcs: Vec<_> = spec.arc_seats().map(|s| &spec.capacities()[s]).collect();
        (
            spec.family().to_string(),
            arcs,
            spec.writing_arcs(),
            read_fraction,
        )
    });

    let mut python = Command::new("python3")
        .args(["-c", include_str!("ask_quoracle.py")])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    serde_json::to_writer(python.stdin.take().unwrap(), &input.collect::<Vec<_>>()).unwrap();
    let output = python.wait_with_output().unwrap();
    assert!(output.status.success());
    let answers: Vec<(f64, usize, usize)> = serde_json::from_slice(&output.stdout).unwrap();

    assert_eq!(answers.len(), cases.len());
    for ((spec, read_fraction), (load, reads, writes)) in cases.iter().zip(answers) {
        assert_close(spec.load(p(*read_fraction)).unwrap(), load, 1e-6, spec);
        let resilience = (spec.read_resilience(), spec.write_resilience());
        assert_eq!(resilience, (reads, writes), "{spec}");
    }
}
