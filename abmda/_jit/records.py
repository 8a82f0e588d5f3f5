"""Records that kernels read by field, declared as classes so that mypy and editors see the fields.

No such class has instances. It describes a numpy record, which `one` and `many` make.
"""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Self, TypeVar, cast, overload

import numpy as np

Int16 = Annotated[int, np.int16]
Int32 = Annotated[int, np.int32]
Int64 = Annotated[int, np.int64]
Float32 = Annotated[float, np.float32]
Float64 = Annotated[float, np.float64]
_Kind = TypeVar("_Kind", bound="Struct")


class Struct:
    dtype: ClassVar[np.dtype[Any]]

    def __init_subclass__(cls) -> None:
        fields = [(name, kind.__metadata__[0]) for name, kind in cls.__annotations__.items()]
        cls.dtype = np.dtype((np.record, np.dtype(fields, align=True)))  # with attributes

    @classmethod
    def one(cls) -> Self:
        """Of zeros."""
        return cls.many(1)[0]

    @classmethod
    def many(cls, count: int) -> "Records[Self]":
        return cast(Any, np.zeros(count, cls.dtype))

    @classmethod
    def filled(cls, **columns: Any) -> "Records[Self]":
        """The other fields are zero."""
        records = cls.many(len(next(iter(columns.values()))))
        for name, column in columns.items():
            records[name] = column
        return records

    if TYPE_CHECKING:

        def copy(self) -> Self: ...


class Records(np.ndarray[Any, Any], Generic[_Kind]):
    """For annotations only: an array of records, or in a kernel a reference to one."""

    if TYPE_CHECKING:

        @overload  # type: ignore[override, no-overload-impl]
        def __getitem__(self, index: int) -> _Kind: ...
        @overload
        def __getitem__(self, index: slice) -> Self: ...
        @overload
        def __getitem__(self, index: str | list[str]) -> Any: ...
