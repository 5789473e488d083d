use std::collections::BTreeMap;
use std::fmt::Debug;

use circlet_quorum::{NodeId, NodeSet, Probability, Ring, Spec};
use proptest::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::oracle::systems;
use crate::{ring, seeded, spec};

fn ids(numbers: &[u16]) -> Vec<NodeId> {
    numbers.iter().map(|&n| NodeId::new(n).unwrap()).collect()
}

fn cbor(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(value, &mut bytes).unwrap();
    bytes
}

fn round_trip<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T, json: &str) {
    assert_eq!(serde_json::to_string(&value).unwrap(), json);
    assert_eq!(serde_json::from_str::<T>(json).unwrap(), value);
    assert_eq!(
        ciborium::from_reader::<T, _>(&cbor(&value)[..]).unwrap(),
        value
    );
}

#[test]
fn errors_name_the_broken_rule() {
    for (text, rule) in [
        ("", "family must be one of alpha, beta"),
        ("gamma:3x2:2", "family must be one of"),
        ("alpha:3x2", "the form is alpha:ARCS:T"),
        ("grid:3x2:1", "the form is grid:ARCS,"),
        ("rowa", "the form is rowa:N"),
        ("rowa:0", "at least one node"),
        ("rowa:-1", "must be a whole number"),
        ("rowa:4097", "at most 4096 nodes"),
        ("rowa:99999999999999999999", "too large"),
        ("alpha:9999999999x2:1", "at most 4096 nodes"),
        ("alpha:2x18446744073709551615:1", "at most 4096 nodes"),
        ("alpha:0x2:1", "must be at least 1"),
        ("alpha:2,0,2:1", "every arc needs at least one node"),
        ("alpha:2,,2:1", "an arc size must be a whole number"),
        ("alpha:3x2:0", "between 1 and the number of arcs (3)"),
        ("alpha:3x2:4", "between 1 and the number of arcs (3)"),
        ("beta:4x1:2", "T must be at least 3 of 4"),
        ("grid:2,3", "arcs of equal size"),
        ("dspace:2,3", "arcs of equal size"),
        ("generalized-grid:2,3:1", "arcs of equal size"),
        ("multidim-grid:2,3:1", "arcs of equal size"),
        ("rowa:3@1,2", "3 nodes need 3 capacities"),
        ("rowa:2@1,0", "a capacity is between 1 and"),
        ("dspace:2x1@1,2", "equal capacity"),
    ] {
        let error = text.parse::<Spec>().unwrap_err().to_string();
        assert!(error.contains(rule) && error.contains(text), "{error}");
    }
}

#[test]
fn specs_print_as_they_parse() {
    for (ring, _) in systems(5) {
        assert_eq!(&spec(&ring.spec().to_string()), ring.spec());
        assert_eq!(&spec(&format!("{:#}", ring.spec())), ring.spec());
    }
    assert_eq!(
        format!("{:#}", spec("diamond:1,1,2,2,2")),
        "diamond:1,1,3x2"
    );
    assert_eq!(Spec::default(), spec("alpha:2,2,2:2@6x1"));
    assert_eq!(Spec::default().to_string(), "alpha:3x2:2");
    assert_eq!(
        spec("diamond:1,2x2@3,4x1").to_string(),
        "diamond:1,2,2@3,1,1,1,1"
    );
}

#[test]
fn values_survive_json_and_cbor() {
    let nodes = ids(&[128, 1, 65]);
    round_trip(BTreeMap::from([(nodes[0], 1)]), r#"{"n128":1}"#);
    round_trip(NodeSet::from_iter(nodes.clone()), r#"["n1","n65","n128"]"#);
    round_trip(
        Ring::with_nodes(spec("beta:1,2:2"), nodes).unwrap(),
        r#"{"spec":"beta:1,2:2","nodes":["n128","n1","n65"]}"#,
    );
    assert_eq!(cbor(&ids(&[7])[0]), [7]);
}

#[test]
fn bad_values_are_refused() {
    for text in ["", "n", "n0", "n129", "n01", "n+1", "1", "N1"] {
        assert!(text.parse::<NodeId>().is_err(), "{text}");
    }
    for number in [0, 129, 257] {
        assert!(ciborium::from_reader::<NodeId, _>(&cbor(&number)[..]).is_err());
    }
    for text in ["nan", "-0.1", "1.01", "inf", ""] {
        assert!(text.parse::<Probability>().is_err(), "{text}");
    }
    for (json, cause) in [
        (r#"{"spec":"rowa:2","nodes":["n1"]}"#, "2 nodes, but 1 ids"),
        (r#"{"spec":"rowa:2","nodes":["n1","n1"]}"#, "listed twice"),
        (r#"{"spec":"rowa:129","nodes":[]}"#, "at most 128"),
    ] {
        let error = serde_json::from_str::<Ring>(json).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(ring("rowa:128").nodes().len(), 128);
}

#[test]
fn seats_decide_the_quorums_and_strangers_do_not_count() {
    let ring = Ring::with_nodes(spec("dspace:2x2"), ids(&[9, 2, 3, 100])).unwrap();
    assert!(ring.has_read_quorum(ids(&[9, 3]).into_iter().collect()));
    assert!(!ring.has_read_quorum(ids(&[2, 3, 1, 4]).into_iter().collect()));
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_text_is_refused_or_round_trips(
        text in "(alpha|beta|grid|rowa|dspace)(:[0-9]{0,2}([x,][0-9])?){0,3}(@[0-9x,]{0,5})?|.{0,9}",
    ) {
        if let Ok(parsed) = text.parse::<Spec>() {
            prop_assert_eq!(spec(&parsed.to_string()), parsed);
        }
    }
}
