"""Validates the resources on standard input against Istio 1.31's schemas, and prints their kinds.

The schemas are the pydantic models that cloudcoil-models-istio generates from Istio's CRDs. Their base classes belong
to a Kubernetes client that needs a later Python, so stricter ones stand in: an unknown field is an error.
"""

import importlib.metadata
import sys
from types import ModuleType
from typing import Annotated, Generic, TypeVar

import pydantic
import yaml

T = TypeVar("T")


class Strict(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


Name = Annotated[str, pydantic.Field(pattern=r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$", max_length=253)]


class ObjectMeta(Strict):
    name: Name
    namespace: Name | None = None


class Builder(Generic[T]):
    def __class_getitem__(cls, _):
        return cls


class Stubs(ModuleType):
    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return {"BaseModel": Strict, "Resource": Strict, "ObjectMeta": ObjectMeta}.get(name, Builder)


for stubbed in ["cloudcoil", "cloudcoil.apimachinery", "cloudcoil.pydantic", "cloudcoil.resources"]:
    sys.modules[stubbed] = Stubs(stubbed)
package = importlib.metadata.distribution("cloudcoil-models-istio")
path = package.locate_file("cloudcoil/models/istio/extensions/v1alpha1.py")
models = sys.modules["models"] = ModuleType("models")
# Without the first line, the file needs the deferred annotations of Python 3.14.
source = "from __future__ import annotations\n" + path.read_text()
exec(compile(source, path, "exec"), vars(models))  # noqa: S102

for resource in yaml.safe_load_all(sys.stdin):
    getattr(models, resource["kind"]).model_validate(resource)
    print(resource["kind"])
