//! `range`, `watch` and `lock` through a client program, on a service whose keys are shifted.

use super::*;

/// The store is a file in the folder that is its argument. A watch polls it, and so merges changes.
const CLIENT: &str = r#"
import fcntl, json, os, sys, time
path, me = sys.argv[1] + "/data", os.getpid()
def rows(store, ends):
    return [[key, store[str(key)]] for key in range(*ends) if str(key) in store]
def step(store, f, place, value):
    if f == "w":
        store[str(place)] = value
        return [f, place, value]
    found = rows(store, place)
    for key, _ in found if f == "delete" else []:
        del store[str(key)]
    return [f, place, len(found) if f == "count" else found]
def answer(store, request):
    kind, name = request["type"], f"lock {request.get('key')}"
    holder, end, token = store.get(name, [None, 0, 0])
    is_live = time.monotonic() < end
    if kind == "txn":
        return {"txn": [step(store, *it) for it in request["txn"]]}
    if kind == "watch":
        return {"states": [rows(store, [request["from"], request["to"]])]}
    if kind == "acquire" and not is_live:
        store[name] = [me, time.monotonic() + request["ttl_ms"] / 1000, token + 1]
        return {"token": token + 1}
    if kind == "release" and holder == me:
        store[name] = [None, 0, token]
    return {} if kind in ("init", "release") else {"type": "error", "code": 22}
for line in sys.stdin:
    message = json.loads(line)
    request = message["body"]
    time.sleep(0.05 if request["type"] == "watch" else 0)
    with open(path + ".lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        store = json.load(open(path)) if os.path.exists(path) else {}
        reply = {"type": request["type"] + "_ok", "in_reply_to": request["msg_id"], **answer(store, request)}
        with open(f"{path}.new", "w") as new:
            json.dump(store, new)
        os.rename(f"{path}.new", path)
    print(json.dumps({"src": "n", "dest": message["src"], "body": reply}), flush=True)
"#;

fn run(workloads: &str, promise: &str, workload: &str) -> Circlet {
    let file = format!(
        "version = 2\n{workloads}\n[client]\ncommand = ['python3', 'client.py', '.']\nwatch = '{promise}'"
    );
    let line = format!("--system s.toml -w {workload} --key-count 3 --time-limit 2 {PATIENTLY}");
    Circlet::run_with(&line, &[("s.toml", &file), ("client.py", CLIENT)])
}

#[test]
fn a_file_gets_the_workloads_that_it_names_and_is_held_to_its_promise() {
    let named = "workloads = ['range', 'watch', 'lock']";
    for mut run in ["range", "watch", "lock"].map(|it| run(named, "latest-state", it)) {
        run.results(0);
    }
    let results = run(named, "every-change", "watch").results(1);
    assert_eq!(results["anomaly_types"][0], "missed-event");
    let refusal = run("", "latest-state", "range").refusal();
    assert_contains(&refusal, &["has no workload range"]);
}

#[test]
fn watchers_that_open_slowly_do_not_miss_the_writes() {
    let file = "version = 2\nworkloads = ['watch']\n[client]\nwatch = 'latest-state'\n\
        command = 'sleep 2.5; exec python3 client.py .'";
    let line = format!("--system s.toml -w watch --key-count 3 --time-limit 2 {PATIENTLY}");
    Circlet::run_with(&line, &[("s.toml", file), ("client.py", CLIENT)]).results(0);
}
