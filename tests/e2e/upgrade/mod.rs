//! The last release and this tree work together, so that an upgrade can be rolled out, and back, in any order.
//! Run these with `make test-upgrade`, which builds the release.

mod directory;
mod mixed;
mod outbox;
mod protocol;
mod scoped_ids;
mod shipped;
mod stored;

use crate::harness::*;

const REVOKED: &str = "401 token_revoked refresh";
const SIGNED_OUT: &str = "498 identity_revoked";

/// A path in the folder that `scripts/build-released` fills.
fn released(path: &str) -> String {
    let folder = std::env::var("ERP_AUTHZ_RELEASED").expect("run this test with `make test-upgrade`");
    let path = format!("{folder}/{path}");
    assert!(std::path::Path::new(&path).exists(), "{path} is missing");
    path
}

fn released_issuer() -> String {
    released("programs/erp-issuer")
}

/// The sample directory as it was released, which both issuers can import.
fn plan() -> Plan {
    Plan { directory: yaml(&shipped(&released("source/envoy/examples/directory.yaml"))), ..Plan::new() }
}

/// Every feature that stores a record or adds to the protocol.
fn plan_with_everything(issuer_program: &str) -> Plan {
    Plan { issuer_program: issuer_program.into(), ..plan() }.with_login().with_context().issuer(json!({
        "login": {"keys": null, "per_tenant_keys": true, "api_keys": true},
        "backchannel_logout": {"audiences": ["erp-web"]},
        "rate_limits": {"policies": {"once": {"limit": 1, "window": "1h", "per": "user"}}},
    }))
}

fn create_api_key(stack: &Stack, owner: &str) -> Reply {
    let request = json!({"name": "reports", "roles": ["clerk"], "expiresInDays": 30});
    stack.call("POST /api/auth/api-keys").bearer(owner).json(request).gets("201")
}
