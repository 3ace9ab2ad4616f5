//! How commands, replies and events travel between the nodes of a cluster.
//!
//! None of this is stored. But nodes of two releases run together during an upgrade, so a released command keeps its
//! type, its reply and its events. What must change becomes a new command, at the end of its catalogue.

use std::collections::BTreeSet;

use bytes::Bytes;
use parking_lot::Mutex;
use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor::Error;
use rkyv::ser::allocator::ArenaHandle;

/// A type that can be sent to another node: any that has rkyv's three traits.
pub(crate) trait Wire: Sized {
    fn pack(&self) -> Bytes;
    fn unpack(bytes: &[u8]) -> Option<Self>;
}

impl<T> Wire for T
where
    T: for<'a> rkyv::Serialize<HighSerializer<Vec<u8>, ArenaHandle<'a>, Error>>,
    T::Archived: for<'a> CheckBytes<HighValidator<'a, Error>> + rkyv::Deserialize<T, HighDeserializer<Error>>,
{
    fn pack(&self) -> Bytes {
        rkyv::api::high::to_bytes_in::<_, Error>(self, Vec::new())
            .expect("a bounded value fits in memory")
            .into()
    }

    fn unpack(bytes: &[u8]) -> Option<Self> {
        rkyv::from_bytes::<T, Error>(bytes).ok()
    }
}

/// Makes a wrapper for `#[rkyv(with = …)]`, with which a field of one type travels as another.
macro_rules! travels_as {
    ($(#[$doc:meta])* $wrapper:ident: $type:ty => $form:ty, $there:expr, $back:expr) => {
        $(#[$doc])*
        pub(crate) struct $wrapper;

        const _: () = {
            use rkyv::rancor::{Fallible, Source};
            use rkyv::ser::{Allocator, Writer};
            use rkyv::with::{ArchiveWith, DeserializeWith, SerializeWith};
            use rkyv::{Archive, Archived, Deserialize, Place, Resolver, Serialize};

            const THERE: fn(&$type) -> $form = $there;
            const BACK: fn($form) -> Option<$type> = $back;

            impl ArchiveWith<$type> for $wrapper {
                type Archived = Archived<$form>;
                type Resolver = Resolver<$form>;

                fn resolve_with(field: &$type, resolver: Self::Resolver, out: Place<Self::Archived>) {
                    THERE(field).resolve(resolver, out);
                }
            }

            impl<S: Fallible<Error: Source> + Allocator + Writer + ?Sized> SerializeWith<$type, S> for $wrapper {
                fn serialize_with(field: &$type, serializer: &mut S) -> Result<Self::Resolver, S::Error> {
                    Serialize::serialize(&THERE(field), serializer)
                }
            }

            impl<D: Fallible<Error: Source> + ?Sized> DeserializeWith<Archived<$form>, $type, D> for $wrapper {
                fn deserialize_with(field: &Archived<$form>, deserializer: &mut D) -> Result<$type, D::Error> {
                    BACK(Deserialize::deserialize(field, deserializer)?).ok_or_else(|| Source::new(std::fmt::Error))
                }
            }
        };
    };
}
pub(crate) use travels_as;

travels_as! {
    /// For a number that a client chose. By itself, a `usize` travels in 32 bits.
    Wide: usize => u64, |number| *number as u64, |number| number.try_into().ok()
}

travels_as! {
    /// For text from the program itself, such as an error's message.
    Literal: &'static str => String, |text| text.to_string(), intern
}

/// The program has a few hundred such texts, so keeping each for ever costs little.
fn intern(text: String) -> Option<&'static str> {
    const MOST: usize = 4096;
    static KNOWN: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut known = KNOWN.lock();
    if !known.contains(&text[..]) && known.len() < MOST {
        known.insert(text.clone().leak());
    }
    known.get(&text[..]).copied()
}
