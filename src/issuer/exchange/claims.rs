//! The claims of ERP, context and branch tokens.

use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::subject::Subject;
use crate::{
    issuer::{
        directory::{Branch, Grants},
        signer::{Signer, add_claims},
    },
    token::{BranchRef, Id},
};

pub fn erp(signer: &Signer, subject: &Subject, grants: &Grants, version: Uuid, expires_at: u64) -> Value {
    #[derive(Serialize)]
    struct Compact<'a> {
        cid: &'a Id,
        cn: &'a str,
        bid: &'a Id,
        bn: &'a str,
        def: bool,
    }

    let compact = |it: &Branch| {
        json!(Compact {
            cid: &it.company_id,
            cn: &it.company_name,
            bid: &it.branch_id,
            bn: &it.branch_name,
            def: it.is_default
        })
    };
    let branches: Vec<_> = grants.branches.iter().map(compact).collect();
    json!({"sub": subject.user.id, "ver": version, "branches": branches, "modules": grants.modules, "iss": signer.issuer, "exp": expires_at})
}

pub fn context(signer: &Signer, subject: &Subject, grants: &Grants, branch_ref: &BranchRef) -> Value {
    let module = |id: &i64| signer.modules.with_permissions(*id, &grants.permissions);
    json!({
        "iss": signer.issuer,
        "aud": signer.audience,
        "sub": subject.user.id,
        "tenant": subject.user.tenant,
        "companyId": branch_ref.company,
        "branchId": branch_ref.branch,
        "modules": grants.modules.iter().map(module).collect::<Vec<_>>(),
    })
}

/// What a branch token has beyond a context token. It is sent with no identity token, so it says who the user is.
pub fn branch(subject: &Subject, grants: &Grants) -> Value {
    let branches: Vec<_> = grants.branches.iter().map(|it| &it.branch_id).collect();
    let mut claims = grants.person_claims();
    add_claims(&mut claims, subject.sign_in.clone());
    add_claims(
        &mut claims,
        json!({"typ": "Branch", "token_scope": "BRANCH", "sid": subject.session, "branch_ids": branches}),
    );
    claims
}
