"""One Envoy of one worker, with a listener and signed-in callers for each chain."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import bootstrap
import callers
import checks
import machine
import population
import rig
from callers import Caller
from chains import Chain
from report import progress
from stack import free_port


@dataclass(frozen=True)
class Arena:
    servers: rig.Rig
    envoy: rig.Envoy
    ports: dict[Chain, int]
    people: dict[Chain, list[Caller]]


@contextlib.contextmanager
def started(users: Mapping[Chain, int]) -> Iterator[Arena]:
    """Each chain has been seen to pass good tokens and to refuse bad ones."""
    with rig.started() as servers:
        chains, people = list(users), _enrol(servers, users)
        issuer = servers.start_issuer(machine.other_cores())
        ports = {chain: free_port() for chain in chains}
        routes = [bootstrap.forward("service")]
        listeners = [bootstrap.listener(it.name, ports[it], routes, it.filters(servers)) for it in chains]
        envoy = servers.start_envoy(listeners, [issuer.internal], machine.own_core())
        for chain in chains:
            checks.check(chain, ports[chain], people[chain])
            if chain.ours and not chain.grant:
                checks.check_directory(servers, issuer, chain, ports[chain], people[chain][-1])
        envoy.wait_for_heartbeats(sum(chain.ours for chain in chains))
        yield Arena(servers, envoy, ports, people)


def _enrol(servers: rig.Rig, users: Mapping[Chain, int]) -> dict[Chain, list[Caller]]:
    """Chains share their callers where they can: a second exchange would supersede the first."""
    # In rising order, so that the largest count is the one that stays.
    rising = sorted(users, key=users.__getitem__)
    groups = {it.branches: population.people(users[it], it.branches) for it in rising}
    needed = {(it.grant, it.branches): users[it] for it in rising}
    progress(f"signing in {sum(map(len, groups.values())):,} users")
    servers.import_users(*groups.values())
    identities = {branches: callers.sign_in(servers, group) for branches, group in groups.items()}
    issuer = servers.start_issuer()
    people = {
        (grant, branches): callers.equip(issuer, identities[branches][:count], grant)
        for (grant, branches), count in needed.items()
    }
    issuer.process.stop()
    return {
        chain: _adapt(servers, chain, people[chain.grant, chain.branches][:count]) for chain, count in users.items()
    }


def _adapt(servers: rig.Rig, chain: Chain, people: list[Caller]) -> list[Caller]:
    if chain.narrowed:
        return [callers.narrow(servers, it) for it in people]
    return callers.with_modules(servers, people) if chain.rbac and not chain.grant else people
