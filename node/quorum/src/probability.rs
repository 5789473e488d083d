use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use crate::Error;

/// A number from 0 to 1: a node's availability, or the fraction of operations that are reads.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize)]
pub struct Probability(f64);

impl Probability {
    /// The probability with this value, if it is in `0.0..=1.0`.
    pub fn new(value: f64) -> Result<Self, Error> {
        if (0.0..=1.0).contains(&value) {
            Ok(Self(value.abs()))
        } else {
            Err(Error::Probability(value.to_string()))
        }
    }

    /// The value.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl FromStr for Probability {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let value = text.parse().ok().and_then(|value| Self::new(value).ok());
        value.ok_or_else(|| Error::Probability(text.to_owned()))
    }
}

impl fmt::Display for Probability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
