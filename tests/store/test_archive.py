"""An archive's life, as a state machine, against a plain model of what the store must hold."""

import contextlib
import tempfile
import uuid
from unittest import mock

import icechunk
import numpy as np
import obstore.store
import pytest
import xarray as xr
import zarr
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.store.stand_in import failing, inputs, result
from xunwrap import FailedPairsError, open_stack
from xunwrap.api.saving import to_zarr
from xunwrap.store.commit.locating import target_at
from xunwrap.store.commit.target import Target
from xunwrap.store.zarr.damage import chunk_keys, damage_of, mark
from xunwrap.store.zarr.ledger import Ledger

PAIRS = 5
NAMES = inputs(PAIRS).pair.values.tolist()
SOME = st.lists(st.integers(0, PAIRS - 1), min_size=1, unique=True)
ANY = st.integers(0, 7)


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_after(count):
    """From the `count`-th change of any store on, none has an effect."""
    left, writing = [count], Target.writing

    def guarded(target, *passed):
        left[0] -= 1
        if left[0] < 0:
            raise Killed
        return writing(target, *passed)

    with mock.patch.object(Target, "writing", guarded), contextlib.suppress(Killed):
        yield


class Archive(RuleBasedStateMachine):
    def __init__(self, make_store):
        super().__init__()
        self.store, self.options = make_store()
        self.data = inputs(PAIRS, (20, 24))
        self.held, self.damaged = {}, set()

    @property
    def target(self):
        return target_at(self.store, self.options.get("storage_options"))

    def write(self, pairs, hook=None, **mode):
        out = result(self.data.isel(pair=pairs), hook=hook)
        return to_zarr(out, self.store, progress=False, **self.options, **mode)

    def phase(self, pair):
        return self.data.phase.values[pair] * 4

    def is_changed(self, pair):
        return not np.array_equal(self.held[pair], self.phase(pair), equal_nan=True)

    @initialize(pairs=SOME)
    def create(self, pairs):
        self.write(pairs)
        self.held = {pair: self.phase(pair) for pair in pairs}

    @rule(pairs=SOME, kill=st.none() | st.integers(0, 40))
    def overwrite(self, pairs, kill):
        if kill is not None:
            with killed_after(kill):
                self.write(pairs, overwrite=True)
        self.write(pairs, overwrite=True)
        self.held, self.damaged = {pair: self.phase(pair) for pair in pairs}, set()

    @rule(pairs=SOME, replace=st.booleans(), kill=st.none() | st.integers(0, 40), fails=ANY)
    def append(self, pairs, replace, kill, fails):
        old = [pair for pair in pairs if pair in self.held]
        changed = [] if replace else [pair for pair in old if self.is_changed(pair)]
        if old and changed == old:
            with pytest.raises(ValueError, match="cannot resume"):
                self.write(pairs, append=True)
            return
        if kill is not None:
            with killed_after(kill), contextlib.suppress(FailedPairsError):
                self.write(pairs, append=True, replace_changed=replace)
        can_fail = kill is None and not self.target.is_transaction
        failed = [p for p in pairs[fails : fails + 1] if p not in self.held and can_fail]
        hook = failing(fails) if failed else None
        problems = {*changed, *failed, *(self.damaged - set(pairs))}
        with pytest.raises(FailedPairsError) if problems else contextlib.nullcontext() as caught:
            self.write(pairs, hook, append=True, replace_changed=replace)
        if problems:
            assert set(caught.value.failures) == {f"pair {NAMES[pair]}" for pair in problems}
            assert isinstance(caught.value, ValueError) == bool(changed)
        self.held |= {pair: self.phase(pair) for pair in pairs if pair not in problems}
        self.damaged &= problems

    @rule(pair=st.integers(0, PAIRS - 1))
    def reprocess(self, pair):
        self.data.phase[pair, -2, -2] += 0.5

    @precondition(lambda self: not self.target.is_transaction)
    @rule(which=ANY, file=ANY, how=st.sampled_from(["lost", "emptied", "swapped"]))
    def damage(self, which, file, how):
        pair, target = list(self.held)[which % len(self.held)], self.target
        keys = chunk_keys(target, Ledger.read(target), target.listing())[f"pair {NAMES[pair]}"]
        if len(phase := sorted(key for key in keys if key.startswith("unwrapped_phase"))) < 2:
            return
        key, other = phase[file % len(phase)], phase[(file + 1) % len(phase)]
        content = {"lost": None, "emptied": b"", "swapped": target.get(other)}[how]
        if content != target.get(key):
            target.put_all({key: content})
            self.damaged.add(pair)
            self.verify()

    @precondition(lambda self: not self.target.is_transaction)
    @rule(which=ANY)
    def edit_with_xarray(self, which):
        at = which % len(self.held)
        edit = xr.Dataset({"conncomp": (("pair", "y", "x"), np.full((1, 20, 24), 7, "u4"))})
        edit.to_zarr(self.target.store, region={"pair": slice(at, at + 1)}, consolidated=False)
        self.damaged.add(list(self.held)[at])
        self.verify()

    def verify(self):
        damage = damage_of(self.target, Ledger.read(self.target), read_all=True, progress=False)
        assert set(damage.parts) == {f"pair {NAMES[pair]}" for pair in self.damaged}
        mark(self.target, Ledger.read(self.target), damage)

    @invariant()
    def holds_the_model(self):
        store = self.target.store
        assert xr.open_zarr(store, consolidated=False).xunwrap_status == "finished"
        try:
            stored = open_stack(store)
        except OSError:
            assert self.damaged == set(self.held)
            return
        assert stored.pair.values.tolist() == [NAMES[pair] for pair in self.held]
        np.testing.assert_array_equal(stored.bperp, self.data.bperp[list(self.held)])
        for at, (pair, phase) in enumerate(self.held.items()):
            if pair in self.damaged:
                with pytest.raises(OSError, match=NAMES[pair]):
                    stored.isel(pair=at).compute()
            else:
                np.testing.assert_array_equal(stored.unwrapped_phase[at], phase)
                np.testing.assert_array_equal(stored.conncomp[at], phase > 0)


def session():
    return icechunk.Repository.create(icechunk.in_memory_storage()).writable_session("main")


STORES = {
    "folder": lambda folder: (f"{folder}/a.zarr", {"overviews": [2]}),
    "version 2": lambda folder: (f"{folder}/a.zarr", {"zarr_format": 2}),
    "memory": lambda _: (zarr.storage.MemoryStore(), {}),
    "url": lambda _: (f"memory://{uuid.uuid4().hex}/[a].zarr", {}),
    "obstore": lambda folder: (obstore.store.LocalStore(f"{folder}/a.zarr", mkdir=True), {}),
    "icechunk": lambda _: (session(), {}),
}


@pytest.mark.filterwarnings("ignore:Object at .* is not recognized")
@pytest.mark.parametrize("kind", [*STORES, "s3"])
def test_the_store_holds_what_the_model_does(kind, tmp_path, request):
    def make_store():
        if kind == "s3":
            options = {"storage_options": request.getfixturevalue("s3")}
            return f"s3://bucket/{uuid.uuid4().hex}.zarr", options
        return STORES[kind](tempfile.mkdtemp(dir=tmp_path))

    effort = settings(
        max_examples=1 if kind == "s3" else 6, stateful_step_count=8, phases=[Phase.generate]
    )
    run_state_machine_as_test(lambda: Archive(make_store), settings=effort)
