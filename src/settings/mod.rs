//! What any module's settings are made of: secrets, durations, address ranges and files.
//!
//! Each module declares its own `Settings`. `config` puts them together.

mod listen;
mod network;
mod seconds;
mod secret;
mod text;

pub(crate) use self::listen::listen_address;
pub(crate) use self::network::Network;
pub(crate) use self::seconds::Seconds;
pub(crate) use self::secret::Secret;
pub(crate) use self::text::read_text;

pub(crate) const MIB: u64 = 1024 * 1024;
