//! The third invariant: every way to say the same thing ends the same credentials.
//!
//! It runs a history once for each wording of its last step, and compares the product's answers with each other.

use std::{collections::BTreeSet, time::Duration};

use super::{
    check::{self, Fault},
    directory::Directory,
    steps::*,
    system::System,
};

pub const WORDINGS_DIFFER: &str = "two ways to say one thing ended different credentials";

/// The other ways to say what `step` says.
pub fn synonyms(directory: &Directory, step: &Step) -> Vec<Step> {
    let mut all = match *step {
        Step::Import(ref edits) if edits.len() == 1 => ways_to_edit(directory, edits[0]),
        Step::Admin(edit) => ways_to_edit(directory, edit),
        Step::Reset(user, Reset::ByApi(new) | Reset::ByCommand(new)) => {
            ways_to_edit(directory, Edit::User(user, UserEdit::Password(new)))
        }
        Step::Revoke(revocation) => ways_to_revoke(directory, revocation).into_iter().map(Step::Revoke).collect(),
        _ => Vec::new(),
    };
    all.retain(|it| it != step);
    all
}

fn ways_to_edit(directory: &Directory, edit: Edit) -> Vec<Step> {
    if directory.with(&[edit]).is_none_or(|after| after == *directory || !after.is_valid()) {
        return Vec::new();
    }
    let mut ways = vec![Step::Import(vec![edit]), Step::Admin(edit)];
    match edit {
        Edit::User(_, UserEdit::Move(_)) => ways.clear(),
        // Credentials may wait for an import that brings their owner back.
        Edit::User(user, UserEdit::Create(email)) if directory.leavers.get(&user) == Some(&email) => ways.clear(),
        Edit::User(user, UserEdit::Password(new)) => {
            ways.extend([Reset::ByApi(new), Reset::ByCommand(new)].map(|it| Step::Reset(user, it)));
        }
        Edit::User(user, UserEdit::Role(role, false)) => {
            ways.push(Step::Admin(Edit::User(user, UserEdit::RoleUntil(role, Until::Past))));
        }
        Edit::Tenant(tenant, TenantEdit::Module(module, false)) => {
            ways.push(Step::Admin(Edit::Tenant(tenant, TenantEdit::ModuleUntil(module, Until::Past))));
        }
        _ => {}
    }
    ways
}

fn ways_to_revoke(directory: &Directory, revocation: Revocation) -> Vec<Revocation> {
    let names = |name| match directory.tenant(name) {
        Some(id) => vec![TenantName::Id(id), TenantName::Subdomain(directory.tenants[&id].subdomain)],
        None => Vec::new(),
    };
    let user_in = |id, name, identity| {
        Vec::from_iter(names(name).into_iter().map(|tenant| Revocation::UserIn { id, tenant, identity }))
    };
    match revocation {
        Revocation::Tenant { name, identity } => {
            names(name).into_iter().map(|name| Revocation::Tenant { name, identity }).collect()
        }
        Revocation::UserIn { id, tenant, identity } => user_in(id, tenant, identity),
        Revocation::Email { email, identity } => match directory.users_with(email)[..] {
            [(tenant, id)] if directory.ids == Ids::ByTenant => user_in(id, TenantName::Id(tenant), identity),
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}

/// Gives the number of wordings that it compared with the last step's.
///
/// It looks right after that step, when a credential that waits for its owner's return is refused like an ended one.
pub fn run(system: &mut System, history: &[(Id, Step)], patience: Duration) -> Result<usize, Fault> {
    let Some(((id, said), earlier)) = history.split_last() else { return Ok(0) };
    let Some((directory, passing)) = check::passing_after(system, earlier, *id, said, patience)? else { return Ok(0) };
    let mut compared = 0;
    for other in synonyms(&directory, said) {
        let Some((_, its)) = check::passing_after(system, earlier, *id, &other, patience)? else { continue };
        if its != passing {
            let only = |one: &BTreeSet<Request>, other| Vec::from_iter(one.difference(other).copied());
            let (spared, ended) = (only(&its, &passing), only(&passing, &its));
            let detail = format!("in the last step's place, {other:?} spares {spared:?}, and also ends {ended:?}");
            return Err(Fault { history: history.to_vec(), kind: WORDINGS_DIFFER, detail });
        }
        compared += 1;
    }
    Ok(compared)
}
