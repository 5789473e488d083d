//! 128 bits in two halves, which need neither CBOR's big numbers nor the alignment of a `u128`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Bits(u64, u64);

impl From<u128> for Bits {
    fn from(bits: u128) -> Self {
        Self((bits >> 64) as u64, bits as u64)
    }
}

impl From<Bits> for u128 {
    fn from(Bits(high, low): Bits) -> Self {
        u128::from(high) << 64 | u128::from(low)
    }
}
