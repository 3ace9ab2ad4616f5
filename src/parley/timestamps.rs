//! Timestamps, as Python's `datetime.isoformat()` writes them.

use jiff::civil::DateTime;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use serde::{Serialize, Serializer};

use crate::api::json::from_json_string;
use crate::time::Timestamp;

const MAX_BYTES: usize = 40;

fn isoformat(time: DateTime, offset: Offset) -> String {
    let micros = time.subsec_nanosecond() / 1000;
    let fraction = if micros == 0 { String::new() } else { format!(".{micros:06}") };
    let (sign, minutes) = (if offset.is_negative() { '-' } else { '+' }, offset.seconds().abs() / 60);
    format!("{}{fraction}{sign}{:02}:{:02}", time.strftime("%Y-%m-%dT%H:%M:%S"), minutes / 60, minutes % 60)
}

/// A time that a client sent, with its zone.
pub(crate) struct ClientTime {
    pub(crate) at: Timestamp,
    /// What may have been signed: Python's spelling, and then the client's own if that differs.
    pub(crate) spellings: Vec<String>,
}

impl ClientTime {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let pieces = Pieces::parse(text)
            .ok()
            .filter(|pieces| text.len() <= MAX_BYTES && pieces.time_zone_annotation().is_none())?;
        let (time, offset) = (pieces.date().to_datetime(pieces.time()?), pieces.to_numeric_offset()?);
        // Seconds in a zone would move the time without changing Python's spelling, which is signed.
        (offset.seconds() % 60 == 0).then_some(())?;
        let at = Timestamp(offset.to_timestamp(time).ok()?.as_millisecond().max(0) as u64);
        let mut spellings = vec![isoformat(time, offset), text.to_owned()];
        spellings.dedup();
        Some(Self { at, spellings })
    }
}

from_json_string!(ClientTime, "an ISO 8601 time with a zone", ClientTime::parse);

/// A time from the server's own clock, in microseconds.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub(crate) struct Iso(pub(crate) i64);

impl From<Timestamp> for Iso {
    fn from(time: Timestamp) -> Self {
        Self(time.0 as i64 * 1000)
    }
}

impl Serialize for Iso {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let time = jiff::Timestamp::from_microsecond(self.0).map_err(serde::ser::Error::custom)?;
        serializer.serialize_str(&isoformat(Offset::UTC.to_datetime(time), Offset::UTC))
    }
}
