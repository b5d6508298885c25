//! Revocations: which marks each one leaves, writing them, and waiting until a replica has them.

mod confirm;
mod marks;
mod write;

pub use confirm::{Confirmer, Receipt};
pub use marks::{Issued, Marking, Reach, Revocation};
pub use write::Marked;
