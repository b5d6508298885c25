//! Makes a history from a seed. It follows the model as it goes, so that most steps meet something that is alive.

use super::{
    reference::{Answer, Credential, Kind, Life, Model},
    steps::*,
};

const LENGTH: Id = 40;

type Make = fn(&mut Dice) -> Option<Step>;

/// These give the other steps something to withdraw.
const ISSUING: &[(u32, Make)] = &[
    (10, |dice| Some(Step::Mint(dice.claims()))),
    (6, |dice| {
        let (user, row) = dice.pick(dice.model.directory.users.clone())?;
        let password = dice.password_of(user.1);
        Some(Step::Login(dice.name_of(user.0), row.email, password))
    }),
    (2, |dice| Some(Step::Refresh(dice.login()?))),
    (5, |dice| {
        let roles =
            Role::ALL.iter().copied().filter(|it| dice.chance(if *it == Role::Clerk { 80 } else { 15 })).collect();
        Some(Step::CreateKey(dice.login()?, roles))
    }),
    (10, |dice| Some(Step::Exchange(dice.identity()?))),
    (4, |dice| {
        let branch = dice.mostly(Branch::Main, Branch::ALL);
        Some(Step::Context(dice.identity()?, branch))
    }),
    (1, |dice| {
        let context = dice.credential(|it| it.kind == Kind::Context)?;
        Some(Step::RefreshContext { by: dice.model.credentials[&context].source?, context })
    }),
    (7, |dice| {
        let id = dice.credential(Credential::is_grant).filter(|_| dice.chance(80));
        let identity = match id {
            Some(id) => dice.model.credentials[&id].source.filter(|_| dice.chance(40)),
            None => Some(dice.identity()?),
        };
        Some(Step::OpenStream(Request { identity, grant: id, branch: None }))
    }),
    (4, |dice| {
        let grant = dice.streaming_grant().filter(|it| it.kind == Kind::Erp && !it.is_pushed_out())?;
        Some(Step::Exchange40(grant.source?))
    }),
];

const CHANGING: &[(u32, Make)] = &[
    (12, |dice| Some(Step::Import(dice.edits()))),
    (2, |dice| Some(Step::ImportWithoutRedis(dice.edits()))),
    (20, |dice| Some(Step::Admin(dice.admin_edit()?))),
    (2, |dice| Some(Step::AdminKilled(dice.admin_edit()?))),
    (8, |dice| Some(Step::Sql(dice.sql_edit()?))),
    (3, |_| Some(Step::Backup)),
    (4, |_| Some(Step::Restore)),
    (5, |dice| {
        let is_on = dice.model.features.api_keys;
        Some(Step::Configure(Features { login: !is_on || dice.chance(50), api_keys: !is_on }))
    }),
    (4, |dice| {
        let password = dice.any(Password::ALL);
        let resets = [Reset::ByApi(password), Reset::ByCommand(password), Reset::Totp(dice.chance(50))];
        Some(Step::Reset(dice.user(), dice.any(&resets)))
    }),
    (14, |dice| Some(Step::Revoke(dice.revocation()?))),
    (6, |dice| Some(Step::Revoke(Revocation::Session(dice.streaming_grant()?.session()?)))),
    // What is withdrawn while its feature is off must stay withdrawn.
    (20, |dice| {
        let owner = dice.credential(|it| it.kind == Kind::Key).filter(|_| !dice.model.features.api_keys)?;
        Some(Step::Revoke(Revocation::User { id: dice.model.credentials[&owner].user, identity: true }))
    }),
    (8, |dice| (!dice.model.features.api_keys).then_some(Step::Configure(Features { login: true, api_keys: true }))),
    (4, |dice| {
        let (sub, sid) = (Some(dice.user().1), Some(dice.any(Sid::ALL)));
        let (sub, sid) = dice.any(&[(sub, sid), (sub, sid), (sub, None), (None, sid)]);
        Some(Step::BackchannelLogout { sub, sid })
    }),
    (2, |dice| Some(Step::Logout(dice.login()?))),
    (2, |dice| {
        let by = dice.login()?;
        let old = dice.password_of(dice.model.credentials[&by].user);
        Some(Step::ChangePassword { by, old, new: dice.any(Password::ALL) })
    }),
    (3, |dice| Some(Step::DeleteKey { by: dice.login()?, key: dice.credential(|it| it.kind == Kind::Key)? })),
    (1, |dice| Some(Step::RevokeOwnGrants(dice.identity()?))),
];

pub fn history(seed: u64) -> History {
    let mut dice = Dice { rng: fastrand::Rng::with_seed(seed), model: Model::new(), past: Vec::new() };
    // Each history stresses some kinds of step, since a fault often needs the same few several times.
    let mut stress = |steps: &[(u32, Make)]| {
        let copies = steps.iter().map(|(weight, make)| vec![*make; (weight * dice.any(&[1, 1, 1, 4])) as usize]);
        copies.flatten().collect::<Vec<_>>()
    };
    let (issuing, changing) = (stress(ISSUING), stress(CHANGING));
    let mut history = History::new();
    for id in 1..=LENGTH {
        let (step, answer) = loop {
            let alive = dice.model.credentials.values().filter(|it| it.life == Life::Alive).count();
            let steps = if dice.chance(if alive < 4 { 85 } else { 45 }) { &issuing } else { &changing };
            let Some(step) = dice.any(steps)(&mut dice) else { continue };
            match dice.model.answer(&step) {
                Some(Answer::Fails) if !matches!(step, Step::ImportWithoutRedis(_)) && dice.chance(75) => {}
                Some(answer) => break (step, answer),
                None => {}
            }
        };
        let before = dice.model.directory.clone();
        dice.model.apply(id, &step, answer != Answer::Fails);
        if before != dice.model.directory {
            dice.past.push(before);
        }
        history.push((id, step));
    }
    history
}

struct Dice {
    rng: fastrand::Rng,
    model: Model,
    /// The directory before each change to it.
    past: Vec<super::directory::Directory>,
}

impl Dice {
    fn chance(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    fn pick<T>(&mut self, items: impl IntoIterator<Item = T>) -> Option<T> {
        self.rng.choice(Vec::from_iter(items))
    }

    fn any<T: Copy>(&mut self, items: &[T]) -> T {
        *self.pick(items).unwrap()
    }

    fn mostly<T: Copy>(&mut self, usual: T, others: &[T]) -> T {
        if self.chance(80) { usual } else { self.any(others) }
    }

    /// Mostly one that is alive. Of forty exchanges only the last counts, or they would crowd out the rest.
    fn credential(&mut self, fits: impl Fn(&Credential) -> bool) -> Option<Id> {
        let any_life = self.chance(15);
        let all = self.model.credentials.iter().filter(|(id, _)| **id <= LENGTH || *id % 1000 == 40);
        let ids = all.filter(|(_, it)| fits(it) && (any_life || it.life == Life::Alive)).map(|(id, _)| *id);
        self.pick(Vec::from_iter(ids))
    }

    fn identity(&mut self) -> Option<Id> {
        self.credential(|it| !it.is_grant())
    }

    fn login(&mut self) -> Option<Id> {
        self.credential(|it| it.kind == Kind::Login)
    }

    /// The ERP or context token of a stream that is open.
    fn streaming_grant(&mut self) -> Option<Credential> {
        let open = self.model.streams.values().filter(|(_, life)| *life == Life::Alive);
        let id = self.pick(Vec::from_iter(open.filter_map(|(request, _)| request.grant)))?;
        Some(self.model.credentials[&id].clone())
    }

    /// Mostly one who holds a credential, or at least exists.
    fn user(&mut self) -> User {
        let holder = self.credential(|_| true).and_then(|id| self.model.caller(id)).filter(|_| self.chance(60));
        let listed = self.pick(self.model.directory.users.clone().into_keys()).filter(|_| self.chance(85));
        holder.or(listed).unwrap_or((self.any(Tenant::ALL), self.any(UserId::ALL)))
    }

    fn name_of(&mut self, tenant: Tenant) -> TenantName {
        let subdomain = self.model.directory.tenants.get(&tenant).map_or(Subdomain::East, |it| it.subdomain);
        let subdomain = self.mostly(subdomain, Subdomain::ALL);
        self.any(&[TenantName::Id(tenant), TenantName::Subdomain(subdomain)])
    }

    fn password_of(&mut self, user: UserId) -> Password {
        self.mostly(self.model.directory.accounts.get(&user).map_or(Password::First, |it| it.password), Password::ALL)
    }

    fn claims(&mut self) -> Claims {
        let (tenant, user) = self.user();
        let sid = Some(self.any(Sid::ALL)).filter(|_| self.chance(60));
        let device = Some(self.any(Device::ALL)).filter(|_| self.chance(30));
        Claims { user, tenant: self.name_of(tenant), sid, device, postdated: self.chance(12) }
    }

    fn revocation(&mut self) -> Option<Revocation> {
        let ((tenant, id), identity) = (self.user(), self.chance(60));
        Some(match self.rng.u32(..13) {
            0..3 => Revocation::User { id, identity },
            3 => Revocation::Email { email: self.any(Email::ALL), identity },
            4..6 => Revocation::Tenant { name: self.name_of(tenant), identity },
            6 => Revocation::Subject(id),
            7..9 => Revocation::Session(Session::Provider(self.any(Sid::ALL))),
            9 => Revocation::Session(Session::Login(self.pick(self.model.logins.clone().into_keys())?)),
            10 => Revocation::Device(self.any(Device::ALL)),
            _ => Revocation::Jti(self.credential(|_| true)?),
        })
    }

    fn any_edit(&mut self) -> Edit {
        let (user, on, role, module) = (self.user(), self.chance(50), self.any(Role::ALL), self.any(Module::ALL));
        let (tenant, subdomain, email) = (self.any(Tenant::ALL), self.any(Subdomain::ALL), self.any(Email::ALL));
        match self.rng.u32(..32) {
            0..2 => Edit::Tenant(tenant, TenantEdit::Create(subdomain)),
            2 => Edit::Tenant(tenant, TenantEdit::Remove),
            3..9 => Edit::Tenant(tenant, TenantEdit::Rename(subdomain)),
            9..11 => Edit::Tenant(tenant, TenantEdit::Active(on)),
            11..13 => Edit::Tenant(user.0, TenantEdit::Module(module, on)),
            13..15 => Edit::Tenant(user.0, TenantEdit::Permission(role, module, on)),
            15 => Edit::Tenant(user.0, TenantEdit::RenameBranches),
            16..18 => Edit::User((tenant, self.any(UserId::ALL)), UserEdit::Create(email)),
            18 => Edit::User(user, UserEdit::Remove),
            19..21 => Edit::User(user, UserEdit::Move(tenant)),
            21 => Edit::User(user, UserEdit::Active(on)),
            22..24 => Edit::User(user, UserEdit::Email(email)),
            24 => Edit::User(user, UserEdit::Password(self.any(Password::ALL))),
            25..27 => Edit::User(user, UserEdit::Role(role, on)),
            27..31 => Edit::User(user, UserEdit::Branch(self.any(Branch::ALL), on)),
            _ => Edit::User(user, self.any(&[UserEdit::Entity(on), UserEdit::Member(on)])),
        }
    }

    /// Often one that takes an earlier change back, or brings back what was removed.
    fn edit(&mut self) -> Edit {
        let past = self.pick(self.past.iter().rev().take(3).cloned().collect::<Vec<_>>()).filter(|_| self.chance(40));
        let edits = Vec::from_iter((0..60).map(|_| self.any_edit()));
        let now = &self.model.directory;
        let mut changes = edits.iter().filter_map(|edit| Some((*edit, now.with(&[*edit]).filter(|it| it != now)?)));
        let undoing = past.and_then(|past| {
            changes.clone().find(|(edit, after)| match edit {
                Edit::Tenant(tenant, _) => after.tenants.get(tenant) == past.tenants.get(tenant),
                Edit::User(user, _) => after.users.get(user) == past.users.get(user),
            })
        });
        undoing.or_else(|| changes.next()).map_or(edits[0], |(edit, _)| edit)
    }

    /// Sometimes two tenants swap their subdomains, or two users their emails.
    fn edits(&mut self) -> Vec<Edit> {
        let (edit, directory) = (self.edit(), &self.model.directory);
        let swap = || match edit {
            Edit::Tenant(tenant, TenantEdit::Rename(to)) => {
                let back = TenantEdit::Rename(directory.tenants.get(&tenant)?.subdomain);
                Some(Edit::Tenant(directory.tenant(TenantName::Subdomain(to))?, back))
            }
            Edit::User(user, UserEdit::Email(to)) => {
                let other = directory.users_with(to).into_iter().find(|it| it.0 == user.0)?;
                Some(Edit::User(other, UserEdit::Email(directory.users.get(&user)?.email)))
            }
            _ => None,
        };
        let second = swap().or_else(|| self.chance(30).then(|| self.edit()));
        [edit].into_iter().chain(second).collect()
    }

    /// The admin API moves a user by deleting and creating.
    fn admin_edit(&mut self) -> Option<Edit> {
        Some(self.edit()).filter(|it| !matches!(it, Edit::User(_, UserEdit::Move(_))))
    }

    /// Edits to the tenants' own table are rarer, since each takes the issuers five seconds to see.
    fn sql_edit(&mut self) -> Option<Edit> {
        Some(self.edit()).filter(|edit| match edit {
            Edit::Tenant(_, TenantEdit::Rename(_) | TenantEdit::Active(_)) => self.chance(25),
            Edit::Tenant(_, edit) => matches!(edit, TenantEdit::Module(..) | TenantEdit::Permission(..)),
            Edit::User(_, edit) => matches!(
                edit,
                UserEdit::Remove | UserEdit::Active(_) | UserEdit::Email(_) | UserEdit::Role(..) | UserEdit::Branch(..)
            ),
        })
    }
}
