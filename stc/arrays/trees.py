"""Two-class random forests as flat arrays: stored without pickle and evaluated without scikit-learn."""

from dataclasses import dataclass, fields

import numpy as np

from stc.arrays.compiled import compiled


@dataclass(frozen=True)
class Forest:
    """A random forest, as the nodes of all trees end to end. A leaf is its own child on both sides."""

    roots: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    children: np.ndarray
    value: np.ndarray

    @classmethod
    def fit(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray | None = None,
        *,
        trees: int = 50,
        depth: int = 12,
        leaf: int = 3,
        seed: int = 0,
    ) -> "Forest":
        from sklearn.ensemble import RandomForestClassifier

        model = RandomForestClassifier(trees, max_depth=depth, min_samples_leaf=leaf, random_state=seed)
        model.fit(x, np.asarray(y, bool), weights)
        grown = [estimator.tree_ for estimator in model.estimators_]
        sizes = [tree.node_count for tree in grown]
        roots = np.cumsum([0, *sizes[:-1]])
        children = np.concatenate([np.c_[t.children_left, t.children_right] for t in grown])
        own = np.arange(len(children))[:, None]
        exact = np.concatenate([t.threshold for t in grown])
        rounded = exact.astype(np.float32)
        return cls(
            roots=roots.astype(np.uint32),
            feature=np.concatenate([t.feature for t in grown]).clip(0).astype(np.uint8),
            # Rounding down keeps `x <= threshold` the same for every float32 x.
            threshold=np.where(rounded > exact, np.nextafter(rounded, -np.inf), rounded),
            children=np.where(children < 0, own, children + np.repeat(roots, sizes)[:, None]).astype(
                np.uint32
            ),
            value=np.concatenate([t.value[:, 0] @ model.classes_ for t in grown]).astype(np.float32),
        )

    def predict(self, x: np.ndarray) -> np.ndarray:
        """Returns the probability of class 1 for each row of `x`."""
        if x.shape[1] <= self.feature.max():
            raise ValueError(f"the forest reads feature {self.feature.max()}, but there are {x.shape[1]}")
        rows = np.ascontiguousarray(x, np.float32)
        return _walk(rows, self.roots, self.feature, self.threshold, self.children, self.value)

    def mixed_with(self, other: "Forest", share: float) -> "Forest":
        """Returns the trees of both forests, with votes scaled so that `other` has that share of the say."""
        trees, offset = len(self.roots) + len(other.roots), np.uint32(len(self.value))
        scales = (1 - share) * trees / len(self.roots), share * trees / len(other.roots)
        return Forest(
            np.r_[self.roots, other.roots + offset],
            np.r_[self.feature, other.feature],
            np.r_[self.threshold, other.threshold],
            np.r_[self.children, other.children + offset],
            np.r_[self.value * scales[0], other.value * scales[1]].astype(np.float32),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Forest":
        """Builds a forest from stored arrays, and checks the indices, since the compiled walk trusts them."""
        forest = cls(**{field.name: arrays[field.name] for field in fields(cls)})
        count = len(forest.value)
        own = np.arange(count)[:, None]
        if not (
            all(a.dtype.kind == "u" for a in (forest.roots, forest.feature, forest.children))
            and forest.children.shape == (count, 2)
            and forest.feature.shape == forest.threshold.shape == forest.value.shape == (count,)
            and forest.roots.ndim == 1
            and max(forest.roots.max(), forest.children.max()) < count
            and (forest.children >= own).all()
        ):
            raise ValueError("the arrays do not describe a forest")
        return forest


@compiled
def _walk(
    x: np.ndarray,
    roots: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    children: np.ndarray,
    value: np.ndarray,
) -> np.ndarray:
    # A block of rows descends level by level, without branches, so that their memory reads overlap.
    total = np.zeros(len(x), np.float32)
    at = np.empty(64, np.uint32)
    for start in range(0, len(x), 64):
        block = x[start : start + 64]
        for root in roots:
            at[:] = root
            moved = True
            while moved:
                moved = False
                for i in range(len(block)):
                    node = at[i]
                    at[i] = children[node, np.uint8(block[i, feature[node]] > threshold[node])]
                    moved |= at[i] != node
            for i in range(len(block)):
                total[start + i] += value[at[i]]
    return total / np.float32(len(roots))
