# Reads the FBX export with Blender, ufbx, and Autodesk's FBX SDK inside FBX2glTF (needs `npm`).
.PHONY: test-fbx

test-consumers: test-fbx

test-fbx: setup .venv-fbx/.installed
	$(PY) -m pytest -s tests/mocap/consumers/check_fbx.py

.venv-fbx/.installed:
	$(PYTHON) -m venv .venv-fbx
	.venv-fbx/bin/python -m pip install -q "bpy==4.5.*" ufbx
	npm install --silent --prefix .venv-fbx fbx2gltf
	chmod +x .venv-fbx/node_modules/fbx2gltf/bin/*/FBX2glTF
	touch $@
