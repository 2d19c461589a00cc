"""Gives a PySCF-style object the options of `Settings` as attributes that are checked."""

from typing import Any, ClassVar

from pyscf import lib

from ..errors import InputError
from ..method.settings import OPTIONS, Settings, unknown_option
from ..system.files import PathLike, Unfailing


class Configurable(lib.StreamObject):
    """Reading an option gives its value in force; `_given` holds those that the user set."""

    _attributes: ClassVar[tuple[str, ...]] = ("stdout",)  # what may be set besides the options
    _given: dict[str, Any]
    _restored: dict[str, Any]  # a checkpoint's options, which stand in for the defaults

    def _take_options(self, options: dict[str, Any]) -> None:
        for name in options:
            if name not in OPTIONS + self._attributes:
                raise TypeError(unknown_option(name))
        self._given, self._restored = {}, {}
        self.set(**options)

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _take_over_attributes(self) -> None:
        """Move options from `__dict__` to `_given`.

        PySCF's state averages set options on a bare object, and only then give it our class.
        """
        if names := self.__dict__.keys() & OPTIONS:
            self._given = self._given | {name: self.__dict__.pop(name) for name in names}

    def _over(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Return the stored options, overridden by the user's.

        A stored `bond_dim` is dropped if only one of the two has an accuracy.
        """
        self._take_over_attributes()
        fixed = [x.get("accuracy") is None for x in (stored, stored | self._given)]
        if self._given.get("nroots", stored.get("nroots")) != stored.get("nroots"):
            stored = stored | {"weights": None}
        elif self._given.get("weights") is not None:
            stored = stored | {"nroots": None}
        return stored | ({} if fixed[0] == fixed[1] else {"bond_dim": None}) | self._given

    def _path_to_restore(self, path: PathLike | None) -> PathLike:
        if (path := self._settings().chkfile if path is None else path) is None:
            raise InputError("restore needs a path, or the option chkfile")
        return path

    def _log(self, verbose: Any = None) -> lib.logger.Logger:
        log = lib.logger.new_logger(self, verbose)
        return lib.logger.Logger(Unfailing(log.stdout), log.verbose)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in OPTIONS:
            Settings(**{name: value})
            self._take_over_attributes()
            self._given = self._given | {name: value}  # a new dict, which no copy shares
        elif name.startswith("_") or name in self._attributes:
            super().__setattr__(name, value)
        elif hasattr(type(self), name):
            raise AttributeError(f"{name!r} is a result or a method, not an option")
        else:
            raise AttributeError(unknown_option(name))

    def __delattr__(self, name: str) -> None:
        if name in OPTIONS:
            self._take_over_attributes()
            self._given = {key: value for key, value in self._given.items() if key != name}
        else:
            super().__delattr__(name)

    def to_gpu(self) -> Any:
        """Return a copy with `device="cuda"`, or with the card that is already named."""
        named = self._settings().device
        return self._on("cuda" if named == "cpu" else named)

    def to_cpu(self) -> Any:
        """Return a copy with `device="cpu"`."""
        return self._on("cpu")

    def _on(self, device: str) -> Any:
        other = self.copy().set(device=device)
        if mixed := getattr(self, "fcisolvers", None):  # those of PySCF's state_average_mix_
            other.fcisolvers = [x._on(device) if isinstance(x, Configurable) else x for x in mixed]
        return other

    def dump_flags(self, verbose: Any = None) -> "Configurable":
        """Log every option in force, at a `verbose` of 4 or more."""
        log, settings = self._log(verbose), self._settings()
        log.info("\n******** %s ********", type(self).__name__)
        for name in OPTIONS:
            value = getattr(settings, name)
            log.info(
                "%s = %s",
                name,
                "a matrix" if name == "start" and not isinstance(value, str) else value,
            )
        return self

    def check_sanity(self) -> "Configurable":
        """Do nothing, since a misspelt option is refused when it is set."""
        return self


def _reader(name: str) -> property:
    return property(lambda self: getattr(self._settings(), name))


for _name in OPTIONS:
    setattr(Configurable, _name, _reader(_name))
