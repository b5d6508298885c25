//! The records of what was issued: ERP tokens, context tokens and local logins.

mod logins;
mod tokens;

pub use logins::{LoginRecord, Rotation, login_topics};
pub use tokens::{Checkpoint, ErpRecord, Issuance, NewToken};
