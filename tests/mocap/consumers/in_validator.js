// `node in_validator.js RESULT.json FILE` writes the report of Khronos's glTF validator.
const fs = require("fs");
const validator = require("gltf-validator");

const [result, path] = process.argv.slice(2);
validator
  .validateBytes(new Uint8Array(fs.readFileSync(path)))
  .then((report) => fs.writeFileSync(result, JSON.stringify(report)));
