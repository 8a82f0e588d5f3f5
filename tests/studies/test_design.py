import itertools

from tests.studies.design import BLOCK, features_of, pairs_of, wanted_pairs
from tests.studies.features import DETAILS, EXCLUDED, FACTORS

FEATURES = {(factor, level) for factor, levels in FACTORS.items() for level in levels}


def test_a_block_of_seeds_has_every_pair_that_can_meet_and_none_that_cannot():
    met = set().union(*(pairs_of(features_of(seed)) for seed in range(BLOCK)))
    assert set().union(*met) == FEATURES
    assert wanted_pairs() <= met
    assert not met & EXCLUDED


def test_a_pair_is_left_out_only_by_a_rule_or_because_it_leaves_another_factor_no_level():
    def is_ruled_out(pair):
        return pair in EXCLUDED or any(
            all(any({x, (factor, level)} in EXCLUDED for x in pair) for level in levels)
            for factor, levels in FACTORS.items()
        )

    main = sorted(each for each in FEATURES if each[0] not in DETAILS)
    pairs = {frozenset([a, b]) for a, b in itertools.combinations(main, 2) if a[0] != b[0]}
    assert all(map(is_ruled_out, pairs - wanted_pairs()))


def test_the_rules_name_only_features_that_exist():
    assert set().union(*EXCLUDED) <= FEATURES


def test_only_public_names_are_used(request):
    for file in set(request.path.parent.glob("*.py")) - {request.path}:
        assert "abmda._" not in file.read_text(), file
