"""rdata's parser, taught to pass over the objects that it does not know, of which a fitted model holds several."""

import re
import warnings
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType, parse_data

from mqiv._errors import DataError

# R's own type codes.
_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9
_NOTHING = RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)


def parse(content: bytes) -> RData:
    with warnings.catch_warnings(action="ignore"):
        try:
            try:
                return parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
            except (NotImplementedError, ValueError):
                if not (start := re.match(rb"(RDX[23]\n)?X\n", content)):
                    raise
                return _parse_leniently(memoryview(content)[start.end() :])
        except (NotImplementedError, RecursionError, KeyError, ImportError, ValueError) as error:
            if isinstance(error, ValueError) and "RObjectType" not in str(error):
                raise
            raise DataError(
                f"it holds an R object that cannot be read here ({str(error)[:80]}). In R, save the data frame alone, "
                'with saveRDS(frame, "data.rds", version = 2).'
            ) from error


def _parse_leniently(content: memoryview) -> RData:
    # This module is private to rdata, so it serves only the files that the public way cannot read.
    from rdata.parser._xdr import ParserXDR

    class Lenient(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
        ) -> RObject:
            references = [] if reference_list is None else reference_list
            start = self.file.tell()
            flags = int.from_bytes(self.file.read(4))
            kind = flags & 0xFF
            # Within byte code, the type comes first and is given as `info_int`.
            is_unknown = kind in (_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)
            if not is_unknown or info_int not in (None, 0, kind):
                self.file.seek(start)
                return super().parse_R_object(references, bytecode_rep_list, None if info_int == 0 else info_int)
            if kind == _RAW:
                self.parse_string(self.parse_int())
            elif kind in (_PERSISTENT, _PACKAGE):
                self.parse_int()
                self._parse_vector_value(references)
            if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
                references.append(_NOTHING)
            if flags & _HAS_ATTRIBUTES:
                self.parse_R_object(references)
            return _NOTHING

    parser = Lenient(content, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed
