//! The pages in a real browser.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::chromium::Chromium;
use super::fixture::{MARKUP, Story, USUAL, benchmark};
use super::report;
use super::serve::Server;

/// Opens a folder's report, which must load nothing else and say nothing on the console.
fn open(browser: &mut Chromium, dir: &Path) {
    report(dir);
    let url = format!("file://{}/report.html", dir.display());
    browser.open(&url);
    browser.screenshot(&dir.file_name().unwrap().to_string_lossy());
    assert_eq!(browser.requests(), [&url]);
    assert_quiet(browser);
}

#[track_caller]
fn assert_quiet(browser: &mut Chromium) {
    assert_eq!(
        browser.eval("'injected' in window || $$('img').length > 0"),
        false
    );
    assert_eq!(browser.complaints(), [] as [&Value; 0]);
}

fn type_in(browser: &mut Chromium, id: &str, text: &str) {
    browser.eval(&format!("$('#{id}').focus()"));
    browser.call("Input.insertText", json!({"text": text}));
}

fn in_view(browser: &mut Chromium) -> u64 {
    let count =
        browser.eval(r"Number($('#in-view').textContent.replaceAll(',', '').match(/\d+/)[0])");
    count.as_u64().unwrap()
}

fn column(browser: &mut Chromium, number: usize) -> Value {
    browser.eval(&format!("[...new Set($$('#history-rows td:nth-child({number})').map(cell => cell.textContent))].sort()"))
}

#[test]
#[ignore = "needs Chromium"]
fn the_history_zooms_and_filters_and_drawings_save() {
    let (store, mut browser) = (TempDir::new().unwrap(), Chromium::start());
    let browser = &mut browser;
    open(browser, &USUAL.write(store.path(), "valid"));
    open(
        browser,
        &Story {
            all_fail: true,
            ..USUAL
        }
        .write(store.path(), "nothing-succeeded"),
    );
    assert_eq!(column(browser, 6), json!(["fail"]));
    open(browser, &benchmark(store.path(), "benchmark", "etcd", 3));
    open(
        browser,
        &Story {
            has_anomaly: true,
            text: MARKUP,
            ..USUAL
        }
        .write(store.path(), "invalid"),
    );
    let reset = |browser: &mut Chromium| {
        browser.eval("$('#reset').click()");
        assert_eq!(in_view(browser), 1004);
    };

    type_in(browser, "process", "7, 8");
    assert_eq!(column(browser, 4), json!(["7", "8"]));
    reset(browser);
    type_in(browser, "key", "12");
    assert_eq!(
        column(browser, 7),
        json!(["[[:append 12 1]]", "[[:r 12 [1]]]"])
    );
    reset(browser);
    browser.eval("$('#ok').click(); $('#fail').click()");
    assert_eq!((in_view(browser), column(browser, 6)), (1, json!(["info"])));
    assert!(
        column(browser, 7)[0]
            .as_str()
            .unwrap()
            .contains("</script></text></svg>")
    );
    reset(browser);
    browser.eval("$('#zoom-in').click()");
    assert!((330..340).contains(&in_view(browser)));
    reset(browser);

    // The axis is 958 pixels long, so this drags over a second.
    let top = browser.eval(
        "$('#history-plot').scrollIntoView(); $('#history-plot').getBoundingClientRect().top",
    );
    let y = top.as_f64().unwrap() + 64.0;
    for (action, x) in [
        ("mousePressed", 200.0),
        ("mouseMoved", 296.0),
        ("mouseReleased", 296.0),
    ] {
        browser.mouse(action, x, y);
    }
    assert!((98..104).contains(&in_view(browser)));

    browser.eval("$('a[data-ops]').click()");
    assert_eq!(
        browser.eval("$$('#history-rows .witness td:nth-child(4)').map(cell => cell.textContent)"),
        json!(["6", "8"])
    );

    let saved = store.path().join("saved");
    browser.call(
        "Page.setDownloadBehavior",
        json!({"behavior": "allow", "downloadPath": saved}),
    );
    browser.eval("$('[data-name=cycle-0] .save').click()");
    crate::run::eventually("the drawing is saved", || {
        saved.join("cycle-0.svg").exists()
    });
    let drawing = json!(fs::read_to_string(saved.join("cycle-0.svg")).unwrap());
    let parsed = browser.eval(&format!(
        "new DOMParser().parseFromString({drawing}, 'image/svg+xml').documentElement.textContent"
    ));
    assert!(
        parsed.as_str().unwrap().contains("realtime")
            && !parsed.as_str().unwrap().contains("error on line"),
        "{parsed}"
    );
    assert_eq!(
        browser.eval("$$('figure').filter(figure => !figure.querySelector('.save')).length"),
        0
    );
    assert_quiet(browser);
}

#[test]
#[ignore = "needs Chromium"]
fn a_million_operations_fit_and_keep_their_outlier_and_anomaly() {
    let store = TempDir::new().unwrap();
    let dir = Story {
        ops: 1_000_000,
        has_anomaly: true,
        ..USUAL
    }
    .write(store.path(), "huge");
    let browser = &mut Chromium::start();
    open(browser, &dir);
    let bytes = fs::metadata(dir.join("report.html")).unwrap().len();
    println!(
        "{bytes} bytes, loaded in {} ms",
        browser.eval("performance.getEntriesByType('navigation')[0].loadEventStart")
    );
    assert!(bytes < 5_000_000, "{bytes}");
    assert!((10_000..100_000).contains(&in_view(browser)));
    type_in(browser, "key", "outlier, lost, plain");
    assert_eq!(
        column(browser, 3),
        json!(["1 s", "20 ms", "30 ms", "777 ms"])
    );
    assert_quiet(browser);
}

#[test]
#[ignore = "needs Chromium"]
fn ticked_runs_are_compared() {
    let store = TempDir::new().unwrap();
    benchmark(store.path(), "a b&c", MARKUP, 1);
    benchmark(store.path(), "2", "etcd", 5);
    Story {
        has_anomaly: true,
        ..USUAL
    }
    .write(store.path(), "1");
    let (server, browser) = (Server::start(store.path()), &mut Chromium::start());
    browser.open(&format!("http://{}/", server.address));
    browser.eval("$$('input').slice(0, 2).forEach(box => box.click()); $('form button').click()");
    browser.await_event("Page.loadEventFired");
    browser.screenshot("serve");
    assert_eq!(
        browser.eval("[$$('figure').length, $$('input:checked').length]"),
        json!([2, 2])
    );
    assert_quiet(browser);
    browser.eval("$$('td a')[2].click()");
    browser.await_event("Page.loadEventFired");
    assert_eq!(in_view(browser), 1004);
    assert_quiet(browser);
}
