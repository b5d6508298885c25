//! Which tokens the filter accepts, and where it looks for them.

mod against_jwt_authn;
mod cache;
mod claim_shapes;
mod key_formats;
mod kind_confusion;
mod query_and_cookies;
mod signatures;
