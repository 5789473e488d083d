use circlet_quorum::plan::{Choice, Machine, Measure, Request, plan};
use circlet_quorum::{NodeId, NodeSet, Ring, Spec};

use crate::oracle::{subsets, systems};
use crate::{assert_close, list, p};

fn alike(count: usize) -> Request {
    Request::new(vec![Machine::new(p(0.9)); count], p(0.9))
}

/// Machines that differ in every way, in zones of these sizes.
fn mixed(zones: &[usize]) -> Request {
    let zones = zones
        .iter()
        .enumerate()
        .flat_map(|(zone, &size)| vec![zone * 10; size]);
    let machines = zones.enumerate().map(|(i, zone)| {
        let mut machine = Machine::new(p(0.99 - 0.05 * (i % 4) as f64));
        (machine.capacity, machine.zone) = (1 + i % 3, zone);
        machine
    });
    Request::new(machines.collect(), p(0.9))
}

#[test]
fn no_system_of_any_family_beats_the_plan() {
    let systems = systems(8);
    for (nodes, failures, read_capacity) in [(1, 0, 1), (5, 1, 2), (6, 2, 3), (8, 0, 0), (8, 3, 4)]
    {
        let mut request = alike(nodes);
        (request.failures, request.read_capacity) = (failures, read_capacity);
        let found = plan(&request).unwrap();
        assert!(found.exhaustive);
        for choice in &found.choices {
            assert!(choice.spec.resilience() >= failures);
            assert!(choice.spec.read_capacity() >= read_capacity);
        }
        let rivals = systems.iter().map(|(ring, _)| ring.spec()).filter(|spec| {
            spec.nodes() == nodes
                && spec.resilience() >= failures
                && spec.read_capacity() >= read_capacity
        });
        for rival in rivals {
            let load = rival.load(p(0.9)).unwrap();
            let matches = |choice: &Choice| {
                choice.load <= load + 1e-6
                    && choice.failures >= rival.resilience()
                    && choice.read_capacity >= rival.read_capacity()
                    && choice.read_availability >= rival.read_availability(p(0.9)) - 1e-9
                    && choice.write_availability >= rival.write_availability(p(0.9)) - 1e-9
            };
            assert!(found.choices.iter().any(matches), "{rival}");
            assert!(found.choices[0].load <= load + 1e-6, "{rival}");
        }
    }
}

fn check_by_enumeration(request: &Request, choice: &Choice) {
    let ring = Ring::new(choice.spec.to_string().parse().unwrap()).unwrap();
    let (spec, all) = (ring.spec(), ring.nodes());
    let machine = |id: NodeId| &request.machines[choice.machines[usize::from(id.get()) - 1]];
    let mut seated = choice.machines.clone();
    seated.sort_unstable();
    assert!(seated.into_iter().eq(0..request.machines.len()));
    assert!(
        all.iter()
            .map(|id| &machine(id).capacity)
            .eq(spec.capacities())
    );
    assert_close(
        choice.load,
        spec.load(request.read_fraction).unwrap(),
        1e-9,
        spec,
    );

    let chance = |up: NodeSet| -> f64 {
        let odds = all
            .iter()
            .map(|id| (up.contains(id), machine(id).availability.get()));
        odds.map(|(up, p)| if up { p } else { 1.0 - p }).product()
    };
    let reads = subsets(all).filter(|&up| ring.has_read_quorum(up));
    let writes = subsets(all).filter(|&up| ring.has_write_quorum(up));
    assert_close(
        choice.read_availability,
        reads.map(chance).sum(),
        1e-12,
        spec,
    );
    assert_close(
        choice.write_availability,
        writes.map(chance).sum(),
        1e-12,
        spec,
    );

    let fatal = subsets(all).filter(|&up| !ring.has_read_quorum(up) || 2 * up.len() <= all.len());
    let zones_hit = fatal.map(|up| {
        let zones = (all - up).iter().map(|id| machine(id).zone);
        zones.collect::<std::collections::BTreeSet<_>>().len()
    });
    assert_eq!(choice.zones, zones_hit.min().unwrap() - 1, "{spec}");
}

#[test]
fn the_measures_of_unlike_machines_match_enumeration() {
    for zones in [&[2, 2, 2][..], &[4, 3, 2], &[2, 2, 2, 2, 2]] {
        let request = mixed(zones);
        let choices = plan(&request).unwrap().choices;
        assert!(choices.len() > 3);
        choices
            .iter()
            .for_each(|choice| check_by_enumeration(&request, choice));
    }
}

#[test]
fn pruning_by_bounds_keeps_the_lowest_load() {
    for capacities in [[9, 1, 1, 1], [5, 4, 2, 1], [3, 3, 3, 1]] {
        for read_fraction in [0.0, 0.5, 0.9] {
            let mut request = alike(4);
            request.read_fraction = p(read_fraction);
            for (machine, capacity) in request.machines.iter_mut().zip(capacities) {
                machine.capacity = capacity;
            }
            let seatings = (0..256).map(|code| [0, 2, 4, 6].map(|shift| code >> shift & 3));
            let seatings = seatings.filter(|seats| (0..4).all(|machine| seats.contains(&machine)));
            let mut lowest = f64::MAX;
            for (ring, _) in systems(4) {
                for seats in seatings.clone() {
                    let text = format!("{}@{}", ring.spec(), list(&seats.map(|m| capacities[m])));
                    if let Ok(rival) = text.parse::<Spec>() {
                        lowest = lowest.min(rival.load(p(read_fraction)).unwrap());
                    }
                }
            }
            let best = &plan(&request).unwrap().choices[0];
            assert_close(best.load, lowest, 1e-6, (capacities, read_fraction));
        }
    }
}

#[test]
fn constraints_narrow_the_plan_or_empty_it() {
    let mut request = mixed(&[2, 2, 2, 2, 2]);
    (request.zones, request.write_availability) = (2, 0.95);
    let choices = plan(&request).unwrap().choices;
    assert!(!choices.is_empty());
    assert!(
        choices
            .iter()
            .all(|c| c.zones == 2 && c.write_availability >= 0.95)
    );
    request.zones = 3;
    assert!(plan(&request).unwrap().choices.is_empty());
}

#[test]
fn the_classic_systems_are_the_extremes() {
    let found = plan(&alike(63)).unwrap();
    let best = |measure| &found.choices[found.best_for(measure).unwrap()];
    assert!(!found.exhaustive);
    assert_eq!(best(Measure::ReadCapacity).spec.to_string(), "rowa:63");
    assert!(best(Measure::WriteAvailability).write_availability > 1.0 - 1e-11);
    assert_eq!(best(Measure::Failures).failures, 31);
    assert!(best(Measure::Load).load < crate::spec("rowa:63").load(p(0.9)).unwrap());
}

#[test]
fn impossible_machines_are_refused() {
    let mut powerless = alike(3);
    powerless.machines[1].capacity = 0;
    for (request, rule) in [
        (alike(0), "1 to 128 nodes"),
        (alike(129), "1 to 128 nodes"),
        (mixed(&[1; 17]), "at most 16 zones"),
        (powerless, "a capacity is between"),
    ] {
        assert!(plan(&request).unwrap_err().to_string().contains(rule));
    }
}
