use circlet_checker::Kind;
use circlet_workloads::{Generator, Operation, Settings, Workload};
use rand::{RngExt, SeedableRng};

use super::*;

fn judge(history: &History) -> Report {
    super::judge(history, Model::Lock, Level::StrictSerializable)
}

#[test]
fn a_holder_counts_from_when_it_asked() {
    let got = |who, token| format!("{who} ok acquire {{:ttl-ms 100}} => {{:token {token}}}");
    for (between, second, tokens, expected) in [
        ("0 20-90 info release nil", "1 15-30", ["1", "2"], "valid"),
        (
            "0 40-50 ok release nil",
            "1 20-30",
            ["1", "2"],
            "early-expiry",
        ),
        (
            "0 40-50 ok release nil",
            "1 20-30",
            ["nil", "nil"],
            "early-expiry",
        ),
        ("0 300-310 ok release nil", "1 90-105", ["1", "2"], "valid"),
        (
            "0 300-310 ok release nil",
            "1 90-105",
            ["nil", "nil"],
            "two-holders",
        ),
        (
            "0 50-60 info renew nil",
            "1 90-105",
            ["nil", "nil"],
            "valid",
        ),
        (
            "0 50-60 ok renew nil",
            "1 90-105",
            ["1", "2"],
            "early-expiry",
        ),
        ("0 50-60 fail renew nil", "1 90-105", ["1", "2"], "valid"),
        (
            "0 300-310 ok renew nil",
            "1 110-120",
            ["1", "2"],
            "early-expiry",
        ),
        (
            "0 20-25 ok release nil",
            "1 30-40",
            ["2", "1"],
            "stale-token",
        ),
        (
            "0 20-25 ok release nil",
            "1 30-40",
            ["1", "1"],
            "stale-token",
        ),
        (
            "0 300-310 ok release nil",
            "1 110-120",
            ["2", "1"],
            "stale-token",
        ),
        // Its reply was so late that it may have come first, or second.
        ("0 20-25 ok release nil", "1 0-500", ["1", "2"], "valid"),
    ] {
        let ops = format!(
            "{}; {between}; {}",
            got("0 0-10", tokens[0]),
            got(second, tokens[1])
        );
        assert_is(&judge(&spelled(&ops)), expected, &ops);
    }
}

#[test]
fn a_coarse_clock_hides_nothing() {
    let got = |who, token| format!("{who} 0-0 ok acquire {{:ttl-ms 100}} => {{:token {token}}}");
    let left = |who| format!("{who} 0-0 ok release nil");
    for (ops, expected) in [
        ([got(0, 1), left(0), got(1, 2), left(1)], "valid"),
        ([got(0, 1), got(1, 2), left(0), left(1)], "early-expiry"),
        ([got(0, 2), left(0), got(1, 1), left(1)], "stale-token"),
    ] {
        assert_is(&judge(&spelled(&ops.join(";"))), expected, &ops);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Store {
    Sound,
    Unfenced,
    ExpiresEarly,
    IgnoresRenewals,
    ForgetsTokens,
}

/// One lock. Each request takes effect some time after it was sent, and is answered later still.
fn history_of(store: Store, seed: u64) -> History {
    const TTL_MS: u64 = 2000;
    let mut rng = Rng::seed_from_u64(seed);
    let mut settings = Settings::new(seed);
    settings.key_count = 1;
    let acquire = Generator::new(Workload::Lock, &settings).unwrap().next_op();
    let op = |f| Operation::new(Workload::Lock, f, acquire.key, Value::Nil);
    let ttl_ms = if store == Store::ExpiresEarly {
        TTL_MS / 2
    } else {
        TTL_MS
    };
    let (mut holder, mut expires, mut token, mut records) = (None, 0, 0, Vec::new());
    // Each client's next request: when it arrives, when it was sent, and what it is.
    let mut next: Vec<_> = (1..5).map(|at| (at, at, acquire.clone())).collect();
    for _ in 0..3000 {
        let client = (0..next.len()).min_by_key(|&it| next[it].0).unwrap();
        let (now, sent, asked) = next[client].clone();
        holder = holder.filter(|_| now < expires);
        let is_holder = holder == Some(client);
        let answer = match asked.f {
            "acquire" if holder.is_none() => {
                (holder, expires) = (Some(client), now + ttl_ms);
                token = if store == Store::ForgetsTokens {
                    token % 50 + 1
                } else {
                    token + 1
                };
                Some(asked.granted((store != Store::Unfenced).then_some(token)))
            }
            "renew" if is_holder => {
                if store != Store::IgnoresRenewals {
                    expires = now + ttl_ms;
                }
                Some(Value::Nil)
            }
            "release" if is_holder => holder.take().map(|_| Value::Nil),
            _ => None,
        };
        let mut delay = |long_share| match rng.random_bool(long_share) {
            true => rng.random_range(1..2 * TTL_MS),
            false => rng.random_range(1..100),
        };
        let answered = now + delay(0.02);
        let resumed = answered + delay(if answer.is_some() { 0.3 } else { 0.0 });
        let arrives = resumed + delay(0.02);
        let then = match answer.is_some() && asked.f != "release" {
            true => op(["renew", "release"][rng.random_range(0..2)]),
            false if asked.f == "renew" => op("release"),
            false => acquire.clone(),
        };
        let kind = if answer.is_some() {
            Kind::Ok
        } else {
            Kind::Fail
        };
        records.push(asked.invoke(client as u64).at(0, sent * 1_000_000));
        let done = asked.complete(client as u64, kind, answer.unwrap_or_default());
        records.push(done.at(0, answered * 1_000_000));
        next[client] = (arrives, resumed, then);
    }
    records.sort_by_key(|record| record.time);
    recorded(records)
}

#[test]
fn sound_stores_pass_and_planted_flaws_are_found() {
    for (store, expected) in [
        (Store::Sound, "valid"),
        (Store::Unfenced, "two-holders"),
        (Store::ExpiresEarly, "early-expiry"),
        (Store::IgnoresRenewals, "early-expiry"),
        (Store::ForgetsTokens, "stale-token"),
    ] {
        for seed in 0..if expected == "valid" { 40 } else { 5 } {
            assert_is(&judge(&history_of(store, seed)), expected, (store, seed));
        }
    }
}
