//! Times what a node does with a ring: `cargo bench -p circlet-quorum`.

use std::hint::black_box;
use std::time::Instant;

use circlet_quorum::{Error, NodeSet, Ring, Spec};
use rand::SeedableRng;
use rand::rngs::SmallRng;

/// The best of many short batches, which other work on the machine disturbs least.
fn time_ns<T>(batch: u32, mut work: impl FnMut() -> T) -> u128 {
    let batches = (0..200).map(|_| {
        let start = Instant::now();
        (0..batch).for_each(|_| drop(black_box(work())));
        (start.elapsed() / batch).as_nanos()
    });
    batches.fold(u128::MAX, u128::min)
}

fn main() -> Result<(), Error> {
    println!(
        "{:20}{:>10}{:>10}{:>10}{:>12}",
        "ns", "build", "read", "write", "first pick"
    );
    for text in [
        "alpha:3x2:2",
        "alpha:8x2:7",
        "majority:5",
        "multidim-grid:4x4:3",
        "diamond:2,4,6,4,2",
        "beta:1,2,3,4,5:3",
        "majority:128",
    ] {
        let spec: Spec = text.parse()?;
        let ring = Ring::new(spec.clone())?;
        let (all, rng) = (ring.nodes(), &mut SmallRng::seed_from_u64(1));
        let mut ids = all.iter().cycle();
        let build = time_ns(100, || Ring::new(spec.clone()));
        let read = time_ns(500, || ring.pick_read(black_box(all), ids.next()?, rng));
        let write = time_ns(500, || {
            ring.pick_write(black_box(all), NodeSet::EMPTY, ids.next()?, rng)
        });
        let first = time_ns(1, || {
            Ring::new(spec.clone())
                .ok()?
                .pick_read(all, ids.next()?, rng)
        });
        println!("{text:20}{build:10}{read:10}{write:10}{first:12}");
    }
    Ok(())
}
