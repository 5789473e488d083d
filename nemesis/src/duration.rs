//! Durations as users write them, and as `#[serde(with)]` reads and writes them.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Error;

/// Longer durations overflow when they are added to an instant or counted in nanoseconds.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// Reads `30` or `0.5` (seconds), `30s`, `500ms` or `2m`.
pub fn parse_duration(text: &str) -> Result<Duration, Error> {
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    duration
        .filter(|duration| *duration <= LONGEST)
        .ok_or_else(|| {
            Error(format!(
                "`{text}` is not a duration such as 30, 30s or 500ms"
            ))
        })
}

pub(crate) fn show(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Written(#[serde(with = "self")] pub(crate) Duration);

pub(crate) fn serialize<S: Serializer>(duration: &Duration, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&show(*duration))
}

pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    #[derive(Deserialize)]
    #[serde(
        untagged,
        expecting = "expected a duration such as 30, \"30s\" or \"500ms\""
    )]
    enum Form {
        Seconds(f64),
        Text(String),
    }
    match Form::deserialize(from)? {
        Form::Seconds(seconds) => parse_duration(&seconds.to_string()),
        Form::Text(text) => parse_duration(&text),
    }
    .map_err(serde::de::Error::custom)
}

pub(crate) mod optional {
    use super::*;

    pub(crate) fn serialize<S: Serializer>(
        duration: &Option<Duration>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        duration.map(Written).serialize(to)
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Duration>, D::Error> {
        Ok(Option::<Written>::deserialize(from)?.map(|written| written.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        for (text, ms) in [
            ("30", 30_000),
            ("0.5", 500),
            ("30s", 30_000),
            ("500ms", 500),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(ms)));
        }
        for text in ["", "-1", "nan", "inf", "1e18", "soon"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
