//! What the database holds, as plain maps. A backup is a copy of it.

use std::collections::{BTreeMap, BTreeSet};

use super::steps::*;

/// Every tenant has both roles and both branches.
#[derive(Clone, PartialEq)]
pub struct TenantRow {
    pub subdomain: Subdomain,
    pub active: bool,
    pub modules: BTreeSet<Module>,
    pub permissions: BTreeSet<(Role, Module)>,
    pub has_new_branch_names: bool,
}

#[derive(Clone, PartialEq)]
pub struct UserRow {
    pub active: bool,
    pub email: Email,
    /// As the operator's file or PUT gives it.
    pub password: Password,
    pub roles: BTreeSet<Role>,
    pub branches: BTreeSet<Branch>,
    pub has_entity: bool,
    pub has_member: bool,
}

#[derive(Clone, PartialEq)]
pub struct Account {
    pub last_given: Password,
    pub password: Password,
    pub has_totp: bool,
}

#[derive(Clone, Default, PartialEq)]
pub struct Directory {
    pub ids: Ids,
    pub tenants: BTreeMap<Tenant, TenantRow>,
    pub users: BTreeMap<User, UserRow>,
    /// These and the API keys outlast a user whom an import removes.
    pub accounts: BTreeMap<Person, Account>,
    pub keys: BTreeSet<Id>,
}

fn set<T: Ord>(items: &mut BTreeSet<T>, item: T, is_in: bool) {
    items.remove(&item);
    items.extend(is_in.then_some(item));
}

impl Directory {
    /// `None` if an edit creates what exists, or changes what does not.
    pub fn with(&self, edits: &[Edit]) -> Option<Self> {
        let mut next = self.clone();
        edits.iter().try_for_each(|edit| match *edit {
            Edit::Tenant(tenant, edit) => next.edit_tenant(tenant, edit),
            Edit::User(user, edit) => next.edit_user(user, edit),
        })?;
        Some(next)
    }

    fn edit_tenant(&mut self, tenant: Tenant, edit: TenantEdit) -> Option<()> {
        match (edit, self.tenants.get_mut(&tenant)) {
            (TenantEdit::Create(subdomain), None) => {
                let modules = [Module::Sales].into();
                let permissions = [(Role::Clerk, Module::Sales), (Role::Manager, Module::Hr)].into();
                let row = TenantRow { subdomain, active: true, modules, permissions, has_new_branch_names: false };
                self.tenants.insert(tenant, row);
            }
            (TenantEdit::Create(_), Some(_)) | (_, None) => return None,
            (TenantEdit::Remove, _) => {
                self.tenants.remove(&tenant);
                self.users.retain(|user, _| user.0 != tenant);
            }
            (TenantEdit::Rename(subdomain), Some(row)) => row.subdomain = subdomain,
            (TenantEdit::Active(active), Some(row)) => row.active = active,
            (TenantEdit::Module(module, on), Some(row)) => set(&mut row.modules, module, on),
            (TenantEdit::Permission(role, module, on), Some(row)) => set(&mut row.permissions, (role, module), on),
            (TenantEdit::RenameBranches, Some(row)) => row.has_new_branch_names ^= true,
        }
        Some(())
    }

    fn edit_user(&mut self, user: User, edit: UserEdit) -> Option<()> {
        self.tenants.get(&user.0)?;
        match (edit, self.users.get_mut(&user)) {
            (UserEdit::Create(email), None) => {
                let (password, roles, branches) = (Password::First, [Role::Clerk].into(), [Branch::Main].into());
                let row =
                    UserRow { active: true, email, password, roles, branches, has_entity: false, has_member: false };
                self.users.insert(user, row);
            }
            (UserEdit::Create(_), Some(_)) | (_, None) => return None,
            (UserEdit::Remove, _) => drop(self.users.remove(&user)),
            (UserEdit::Move(to), _) => {
                self.tenants.get(&to)?;
                let row = self.users.remove(&user)?;
                self.users.insert((to, user.1), row);
            }
            (UserEdit::Active(active), Some(row)) => row.active = active,
            (UserEdit::Email(email), Some(row)) => row.email = email,
            (UserEdit::Password(password), Some(row)) => row.password = password,
            (UserEdit::Role(role, on), Some(row)) => set(&mut row.roles, role, on),
            (UserEdit::Branch(branch, on), Some(row)) => set(&mut row.branches, branch, on),
            (UserEdit::Entity(on), Some(row)) => row.has_entity = on,
            (UserEdit::Member(on), Some(row)) => row.has_member = on,
        }
        Some(())
    }

    pub fn person(&self, (tenant, id): User) -> Person {
        ((self.ids == Ids::ByTenant).then_some(tenant), id)
    }

    /// A subdomain and a person are unique, and so is an email within its tenant.
    pub fn is_valid(&self) -> bool {
        BTreeSet::from_iter(self.tenants.values().map(|it| it.subdomain)).len() == self.tenants.len()
            && BTreeSet::from_iter(self.users.keys().map(|user| self.person(*user))).len() == self.users.len()
            && BTreeSet::from_iter(self.users.iter().map(|(user, it)| (user.0, it.email))).len() == self.users.len()
    }

    pub fn tenant(&self, name: TenantName) -> Option<Tenant> {
        let names = |id, row: &TenantRow| [TenantName::Id(id), TenantName::Subdomain(row.subdomain)];
        self.tenants.iter().find(|(id, row)| names(**id, row).contains(&name)).map(|(id, _)| *id)
    }

    pub fn active_tenant(&self, name: TenantName) -> Option<Tenant> {
        self.tenant(name).filter(|id| self.tenants[id].active)
    }

    pub fn active_user(&self, user: User) -> Option<&UserRow> {
        self.users.get(&user).filter(|row| row.active && self.tenants[&user.0].active)
    }

    pub fn users_of(&self, tenant: Tenant) -> Vec<User> {
        self.users.keys().filter(|user| user.0 == tenant).copied().collect()
    }

    pub fn people_of(&self, tenant: Tenant) -> Vec<Person> {
        self.users_of(tenant).into_iter().map(|user| self.person(user)).collect()
    }

    pub fn users_with(&self, email: Email) -> Vec<User> {
        self.users.iter().filter(|(_, row)| row.email == email).map(|(user, _)| *user).collect()
    }

    pub fn permissions(&self, tenant: Tenant, roles: &BTreeSet<Role>) -> BTreeSet<(Role, Module)> {
        self.tenants[&tenant].permissions.iter().filter(|(role, _)| roles.contains(role)).copied().collect()
    }

    /// All that a user's login depends on, but for the password and the email.
    pub fn identity(&self, user: User) -> Option<impl PartialEq + use<>> {
        let row = self.users.get(&user)?;
        let permissions = self.permissions(user.0, &row.roles);
        Some((row.active, row.roles.clone(), permissions, row.has_entity, row.has_member))
    }
}
