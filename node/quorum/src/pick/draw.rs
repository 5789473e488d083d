//! Random choices with given frequencies.

use rand::Rng;

/// Uniform in `0.0..1.0`.
pub(super) fn uniform(rng: &mut impl Rng) -> f64 {
    f64::from(rng.next_u32()) / (1u64 << 32) as f64
}

/// Items laid end to end on `0.0..1.0`, each as long as its weight.
pub(super) struct Wheel {
    ends: Vec<f64>,
}

impl Wheel {
    /// Weights that are all zero count as equal.
    pub(super) fn new(weights: impl Iterator<Item = f64>) -> Self {
        let mut total = 0.0;
        let mut ends: Vec<f64> = weights
            .map(|weight| {
                total += weight;
                total
            })
            .collect();
        let count = ends.len() as f64;
        for (before, end) in ends.iter_mut().enumerate() {
            let even = (before + 1) as f64 / count;
            *end = if total > 0.0 { *end / total } else { even };
        }
        Self { ends }
    }

    /// `count` items at even spacing, one of them `anchor` (systematic sampling). If anchors come
    /// in proportion to the weights, so do the items. They differ if none exceeds `1 / count`.
    pub(super) fn spaced(
        &self,
        anchor: usize,
        count: usize,
        offset: f64,
    ) -> impl Iterator<Item = usize> {
        let first = self.ends[anchor] - (1.0 - offset) * self.share(anchor);
        (0..count).map(move |step| {
            let point = first + step as f64 / count as f64;
            self.at(if point < 1.0 { point } else { point - 1.0 })
        })
    }

    fn at(&self, point: f64) -> usize {
        self.ends[..self.ends.len() - 1].partition_point(|&end| end <= point)
    }

    fn share(&self, item: usize) -> f64 {
        self.ends[item] - item.checked_sub(1).map_or(0.0, |before| self.ends[before])
    }
}

/// Draws one item, and lets the caller have its favourite as often as the weights permit.
pub(super) struct Lottery {
    wheel: Wheel,
    /// The probability that each item is granted when it is the favourite.
    granted: Vec<f64>,
    /// The weight that is left after those grants.
    leftover: Wheel,
}

impl Lottery {
    /// `favoured` says how often, relatively, each item will be the favourite.
    pub(super) fn new(
        weights: impl Iterator<Item = f64>,
        favoured: impl Iterator<Item = f64>,
    ) -> Self {
        let (wheel, favoured) = (Wheel::new(weights), Wheel::new(favoured));
        let shares = (0..wheel.ends.len()).map(|item| (wheel.share(item), favoured.share(item)));
        Self {
            granted: shares.clone().map(|(has, asked)| has / asked).collect(),
            leftover: Wheel::new(shares.map(|(has, asked)| (has - asked).max(0.0))),
            wheel,
        }
    }

    pub(super) fn draw(&self, favourite: Option<usize>, rng: &mut impl Rng) -> usize {
        match favourite {
            None => self.wheel.at(uniform(rng)),
            Some(item) if uniform(rng) < self.granted[item] => item,
            Some(_) => self.leftover.at(uniform(rng)),
        }
    }
}
