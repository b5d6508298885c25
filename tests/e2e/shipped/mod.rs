//! What a release ships works as it says: examples, manifests, the dashboard and the manual.

mod dashboard;
mod examples;
mod guide;
mod manual;
mod service_guide;
