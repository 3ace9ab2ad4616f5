//! The two kinds of failure that trying again does not mend.

/// A failure that stops the node.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Fatal(pub(super) String);

/// Something that NATS had acknowledged is missing, or is not what was written.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Damaged(pub(super) String);
