"""Joint probabilistic data association (paper, section 4.3.1).

A joint event gives each reading to at most one track, and each track at most one reading. Events
that have used the same tracks so far have the same future, so one pass forward and one back over
sets of tracks sums them all exactly. Four tracks have 16 sets; with eight readings, 3393 events.
"""

_MAX_SETS = 256  # Exact for up to eight tracks that contend; in a larger crowd the likeliest stay.


def association_weights(
    ratios: list[list[tuple[int, float]]],
) -> list[list[tuple[int, float]]]:
    """Return, for each reading, [(track, chance that the reading is that track's)].

    `ratios[j]` lists (track, ratio) for each track that gates reading j. The ratio is how much
    likelier that pairing is than the track being missed and the reading being clutter.
    """
    # A track that no later reading gates can be forgotten, so separate targets stay cheap.
    still_gated = []
    gated = 0
    for options in reversed(ratios):
        still_gated.append(gated)
        for track, _ in options:
            gated |= 1 << track
    still_gated.reverse()

    layers = []
    layer = {0: 1.0}
    for options, keep in zip(ratios, still_gated):
        layers.append(layer)
        # Rescaling each layer keeps products of ratios inside float32.
        scale = 1 / max(layer.values())
        following: dict[int, float] = {}
        for used in layer:
            weight = layer[used] = layer[used] * scale
            following[used & keep] = following.get(used & keep, 0.0) + weight
            for track, ratio in options:
                if not used >> track & 1:
                    after = (used | 1 << track) & keep
                    following[after] = following.get(after, 0.0) + weight * ratio
        layer = following
        if len(layer) > _MAX_SETS:
            layer = dict(sorted(layer.items(), key=lambda item: -item[1])[:_MAX_SETS])

    weights = []
    future = {0: 1.0}
    for options in reversed(ratios):
        keep = still_gated.pop()
        scale = 1 / max(future.values())
        shares = [0.0] * len(options)
        total = 1e-30
        earlier = {}
        for used, weight in layers.pop().items():
            onward = future.get(used & keep, 0.0) * scale
            for index, (track, ratio) in enumerate(options):
                if not used >> track & 1:
                    branch = ratio * future.get((used | 1 << track) & keep, 0.0) * scale
                    shares[index] += weight * branch
                    onward += branch
            earlier[used] = onward
            total += weight * onward
        future = earlier
        weights.append([(option[0], share / total) for option, share in zip(options, shares)])
    weights.reverse()
    return weights
