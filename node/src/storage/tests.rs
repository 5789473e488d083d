use std::fs;
use std::path::{Path, PathBuf};

use circlet_core::{Change, TxnId};
use tempfile::TempDir;

use super::Folder;
use super::engine::Engine;
use crate::pki::ClusterId;
use crate::{Authority, Config, Epoch, Error, Item, Key, NodeId, TlsFiles, Version};

struct Fixture {
    dir: TempDir,
    config: Config,
    cluster: ClusterId,
}

fn new_cluster() -> ClusterId {
    Authority::new()
        .unwrap()
        .client("test")
        .unwrap()
        .cluster()
        .unwrap()
}

impl Fixture {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let [ca, cert, key] = [(); 3].map(|()| PathBuf::new());
        let id = NodeId::new(1).unwrap();
        let mut config = Config::new(
            id,
            String::new(),
            dir.path().into(),
            TlsFiles { ca, cert, key },
        );
        config.quorum = "rowa:1".parse().unwrap();
        let cluster = new_cluster();
        Folder::lock(dir.path())
            .unwrap()
            .found(&config, cluster.clone())
            .unwrap();
        Self {
            dir,
            config,
            cluster,
        }
    }

    fn open(&self) -> Result<Engine, Error> {
        Folder::lock(self.dir.path())?.open(&self.config, self.cluster.clone())
    }

    fn refusal(&self) -> String {
        self.open()
            .err()
            .expect("the folder is refused")
            .to_string()
    }

    fn journal(&self) -> PathBuf {
        let files = fs::read_dir(self.dir.path().join("store/db")).unwrap();
        let mut paths = files.map(|entry| entry.unwrap().path());
        paths
            .find(|path| path.extension().is_some_and(|ending| ending == "jnl"))
            .unwrap()
    }
}

fn item(count: u64, value: Option<&'static str>) -> Item {
    Item {
        version: Version(Epoch(1), count),
        value: value.map(Key::from),
    }
}

fn put(key: &str, item: Item) -> Change {
    Change::Put(key.to_owned().into(), item)
}

#[test]
fn synced_writes_and_staged_records_survive_a_restart() {
    let fixture = Fixture::new();
    let mut engine = fixture.open().unwrap();
    let txn = |serial| TxnId(Epoch(1), fixture.config.id, serial);
    let writes = [(Key::from("b"), item(2, Some("staged")))];
    engine
        .write(vec![
            put("", item(1, Some("old"))),
            Change::Stage(txn(1), writes.clone().into()),
        ])
        .unwrap();
    engine
        .write(vec![
            put("", item(2, Some("new"))),
            Change::Stage(txn(2), writes.clone().into()),
        ])
        .unwrap();
    engine.write(vec![Change::Unstage(txn(1))]).unwrap();
    assert_eq!(engine.item(&Key::new()).unwrap(), item(2, Some("new")));
    engine.sync().unwrap();
    drop(engine);

    let engine = fixture.open().unwrap();
    assert_eq!(engine.item(&Key::new()).unwrap(), item(2, Some("new")));
    assert_eq!(engine.item(&"b".into()).unwrap(), Item::default());
    assert_eq!(engine.load().unwrap().staged, [(txn(2), writes.into())]);
}

#[test]
fn scans_go_through_all_keys_in_pages() {
    let fixture = Fixture::new();
    let mut engine = fixture.open().unwrap();
    let keys: Vec<_> = (0..5000).map(|number| format!("{number:04}")).collect();
    engine
        .write(
            keys.iter()
                .map(|key| put(key, item(1, Some("v"))))
                .collect(),
        )
        .unwrap();
    let mut pages = vec![engine.scan(None).unwrap()];
    while let Some(after) = pages.last().unwrap().next_after() {
        pages.push(engine.scan(Some(after)).unwrap());
    }
    assert_eq!(pages.len(), 3);
    assert!(
        pages
            .iter()
            .flat_map(|page| &page.items)
            .map(|(key, _)| key)
            .eq(&keys)
    );
}

#[test]
fn only_keys_that_are_still_deleted_count_as_tombstones() {
    let fixture = Fixture::new();
    let mut engine = fixture.open().unwrap();
    engine
        .write(["a", "b", "c"].map(|key| put(key, item(1, None))).into())
        .unwrap();
    engine
        .write(vec![
            put("a", item(2, Some("back"))),
            Change::Remove("c".into()),
        ])
        .unwrap();
    assert_eq!(
        engine.scan_tombstones(None).unwrap().items,
        [("b".into(), item(1, None))]
    );
}

#[test]
fn a_folder_is_refused_to_anyone_but_its_node() {
    let mut fixture = Fixture::new();
    let held = Folder::lock(fixture.dir.path()).unwrap();
    assert!(fixture.refusal().contains("another node is using it"));
    let again = held
        .found(&fixture.config, fixture.cluster.clone())
        .unwrap_err();
    assert!(again.to_string().contains("overwrites nothing"));
    drop(held);

    fixture.cluster = new_cluster();
    assert!(fixture.refusal().contains("another certificate authority"));
    fixture.config.id = NodeId::new(2).unwrap();
    assert!(fixture.refusal().contains("belongs to n1, not n2"));
    fs::write(
        fixture.dir.path().join("store/label.toml"),
        "format = 2\nnew = true",
    )
    .unwrap();
    assert!(fixture.refusal().contains("it has format 2"));
}

#[test]
fn a_journal_that_lost_synced_writes_is_refused() {
    let damages: [fn(&Path, usize); 2] = [
        |path, at| {
            fs::File::options()
                .write(true)
                .open(path)
                .unwrap()
                .set_len(at as u64)
                .unwrap()
        },
        |path, at| {
            let mut bytes = fs::read(path).unwrap();
            bytes[at] ^= 1;
            fs::write(path, bytes).unwrap();
        },
    ];
    for damage in damages {
        let fixture = Fixture::new();
        let mut engine = fixture.open().unwrap();
        engine
            .write(vec![put("key", item(1, Some("acknowledged")))])
            .unwrap();
        engine.sync().unwrap();
        drop(engine);
        let journal = fs::read(fixture.journal()).unwrap();
        damage(
            &fixture.journal(),
            journal
                .windows(12)
                .position(|text| text == b"acknowledged")
                .unwrap(),
        );
        assert!(fixture.refusal().contains("is damaged"));
    }
}
