"""Runs Baseten's unmodified client against Keyward, configured as the API reference shows."""

import pytest
from baseten.client import managementapi as models

from conftest import code_block

KEY = "ab/cd+efGH/12345-Zq8vN3xLp0RtYw5Bc7Hd"


def test_every_gateway_groups_call(dev):
    recipe = {}
    exec(code_block("docs/reference/api.md", "ManagementClient"), recipe)
    api, called = recipe["client"].api, set()

    def call(name, **arguments):
        called.add(name)
        return getattr(api, name)(**arguments)

    example = code_block("docs/reference/api.md", "limit_enforcement")
    request = models.CreateGroupRequest.model_validate_json(example)
    group = call("post_gateway_groups", request=request)
    assert group.effective_models[0].usage_limits[0].source_group == group.id
    assert call("get_gateway_groups_group_id", group_id=group.id) == group
    assert group in call("get_gateway_groups").items

    request = models.UpdateGroupRequest.model_validate({"metadata": {"name": "Renamed"}})
    renamed = call("patch_gateway_groups", group_id=group.id, request=request)
    assert renamed.model_dump()["metadata"]["name"] == "Renamed"
    assert renamed.models == group.models

    request = models.CreateApiKeyForGroupRequest(name="minted")
    minted = call("post_gateway_groups_api_keys", group_id=group.id, request=request)
    request = models.RegisterAPIKeyRequest(key=KEY, name="brought")
    assert call("post_gateway_groups_api_keys_register", group_id=group.id, request=request).ok
    assert [dev.verdict(key) for key in (minted.api_key, KEY)] == ["VALID", "VALID"]
    with pytest.raises(Exception, match="PREFIX_TAKEN"):
        api.post_gateway_groups_api_keys_register(group_id=group.id, request=request)

    page = call("get_gateway_groups_api_keys", group_id=group.id)
    assert {key.prefix for key in page.items} == {minted.prefix, KEY[:16]}
    assert not page.pagination.has_more
    name = "get_gateway_groups_api_keys_api_key_prefix"
    assert call(name, group_id=group.id, api_key_prefix=KEY[:16]).name == "brought"

    assert called == {name for name in dir(api) if "gateway_groups" in name}
    assert len(called) == 8
