//! `circlet check`, run as a user would.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

const VALID: &str = "{:process 0, :type :invoke, :f :txn, :value [[:append :x 1]]}
{:process 0, :type :ok, :f :txn, :value [[:append :x 1]]}
";
const STALE: &str = "{:process 0, :type :invoke, :f :txn, :value [[:append :x 1]], :time 1000}
{:process 0, :type :ok, :f :txn, :value [[:append :x 1]], :time 2000}
{:process 1, :type :invoke, :f :txn, :value [[:r :x nil]], :time 3502000}
{:process 1, :type :ok, :f :txn, :value [[:r :x []]], :time 4000000}
";

/// The exit code, standard output and standard error.
fn check(dir: &Path, args: &str, input: &str) -> (i32, String, String) {
    let mut child = Command::new(env!("CARGO_BIN_EXE_circlet"))
        .arg("check")
        .args(args.split_whitespace())
        .current_dir(dir)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // Bad usage ends the command before it reads.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (
        output.status.code().unwrap(),
        text(output.stdout),
        text(output.stderr),
    )
}

fn piped(args: &str, input: &str) -> (i32, String, String) {
    check(Path::new("."), &format!("- {args}"), input)
}

fn parsed(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[test]
fn explains_a_stale_read() {
    let expected = "\
-: invalid: G-single-item-realtime, stale-read
Weakest level broken: strong-snapshot-isolation

G-single-item-realtime: Each of these 2 transactions must come before the next, and the last before the first.
  T3: [[:r :x []]]  (ok, process 1, index 2 to 3)
  T1: [[:append :x 1]]  (ok, process 0, index 0 to 1)
  T3 -rw-> T1: On key :x, T3 read [], without the 1 that T1 appended.
  T1 -realtime-> T3: T1 finished 3.5 ms before T3 began.

stale-read: On key :x, T3 read [], and missed T1, which appended 1 and finished 3.5 ms before the read began.
  T3: [[:r :x []]]  (ok, process 1, index 2 to 3)
  T1: [[:append :x 1]]  (ok, process 0, index 0 to 1)
";
    assert_eq!(piped("", STALE), (1, expected.into(), String::new()));
}

#[test]
fn each_outcome_has_its_exit_code() {
    for (args, input, code, message) in [
        ("", VALID, 0, ""),
        ("-c serializable,snapshot-isolation", STALE, 0, ""),
        ("-c serializable -a G-single-realtime", STALE, 1, ""),
        ("", "", 2, ""),
        ("--time-limit 0", VALID, 2, ""),
        ("--memory-limit 0k", VALID, 2, ""),
        (
            "",
            &STALE[..STALE.len() - 9],
            0,
            "warning: -: line 4: the last record is cut off",
        ),
        (
            "",
            &STALE.replacen(":ok", ":okay", 1),
            254,
            "line 2: its type is :okay",
        ),
        (
            "-m mutex",
            VALID,
            254,
            "cannot be checked as mutex: line 1: f is :txn",
        ),
        ("-m queue", VALID, 254, "there is no model `queue`"),
        ("-c linearizable", VALID, 254, "is no level that forbids"),
        ("-a G7", VALID, 254, "there is no anomaly `G7`"),
        (
            "-f json",
            VALID,
            254,
            "line 1: expected the name of a field",
        ),
        ("--memory-limit 5", VALID, 254, "is not a size"),
    ] {
        let (found, _, errors) = piped(args, input);
        assert_eq!(found, code, "{args}: {errors}");
        assert!(errors.contains(message), "{args}: {errors}");
    }
}

#[test]
fn several_files_give_an_array_and_the_worst_code() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("run")).unwrap();
    fs::write(dir.path().join("run/history.edn"), VALID).unwrap();
    fs::write(dir.path().join("stale"), STALE).unwrap();
    let verdicts = |args| {
        let (code, out, _) = check(dir.path(), args, "");
        let entries = parsed(&out);
        let pairs = entries
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| json!([entry["file"], entry["valid"]]));
        (code, pairs.collect::<Value>())
    };
    assert_eq!(
        verdicts("--json stale run"),
        (1, json!([["stale", false], ["run", true]]))
    );
    assert_eq!(
        verdicts("--json absent run"),
        (254, json!([["absent", "unknown"], ["run", true]]))
    );
}

#[test]
fn takes_the_flags_of_elle_cli() {
    let dir = tempfile::tempdir().unwrap();
    let args = "-m list-append -f edn -v -c strict-serializable -a G0 -s 1000 -d out -p svg -t 5000 -b 65536 -g 0 -";
    let (code, out, errors) = check(dir.path(), args, STALE);
    assert_eq!(
        (code, &parsed(&out)["valid?"]),
        (1, &json!(false)),
        "{errors}"
    );
    let witness = fs::read_to_string(dir.path().join("out/stale-read.txt")).unwrap();
    assert!(witness.contains("missed T1"), "{witness}");
}

#[test]
#[ignore = "needs the public histories in ../shared/data/histories"]
fn public_histories_get_their_known_verdicts() {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data/histories");
    let table = fs::read_to_string(dir.join("expected.tsv")).unwrap();
    let mut wrong = Vec::new();
    for row in table.lines().skip(1) {
        let [file, flags, expected, ..] = row.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let (code, out, errors) = check(&dir, &format!("{file} {flags} --json"), "");
        let is_right =
            code == i32::from(expected == "invalid") && parsed(&out).get("undecided").is_none();
        if !is_right || errors.contains("cut off") {
            wrong.push(format!("{row}: exit {code} {errors}"));
        }
    }
    assert_eq!(wrong, [""; 0]);
    assert_eq!(table.lines().count(), 1 + 215);
}
