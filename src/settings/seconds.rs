//! A duration in a setting.

use std::ops::Add;
use std::time::Duration;

use crate::time::Timestamp;

/// A length of time in a setting: a whole number of seconds, at least one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "u32")]
pub(crate) struct Seconds(pub(crate) u32);

impl Seconds {
    pub(crate) fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl TryFrom<u32> for Seconds {
    type Error = &'static str;

    fn try_from(secs: u32) -> Result<Self, Self::Error> {
        if secs == 0 { Err("expected at least 1 second") } else { Ok(Self(secs)) }
    }
}

impl Add<Seconds> for Timestamp {
    type Output = Self;

    fn add(self, secs: Seconds) -> Self {
        self + secs.duration()
    }
}
