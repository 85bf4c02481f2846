$schema: https://json-schema.org/draft/2020-12/schema
title: Configuration of the stairverify pipeline
# A `description` completes the sentence "<key> must be ..." in error messages.
type: object
additionalProperties: false
required:
  [run, mnist_folder, authors_file, networks, training, experiments, relaxed, tightness, exact, auto, race]
properties:
  run:
    description: a name of letters, digits, - and _, other than published or regenerated
    type: string
    pattern: &name ^[A-Za-z0-9][A-Za-z0-9_-]{0,63}(?![\s\S])
    not: { pattern: "(?i)^(published|regenerated)$" }
  mnist_folder: &path { description: a path or null, type: [string, "null"], minLength: 1 }
  authors_file: *path
  networks:
    description: a list of at least one network
    type: array
    minItems: 1
    items: { $ref: "#/$defs/network" }
  training:
    type: object
    additionalProperties: false
    required: [seed, epochs, batch_size, learning_rate, min_accuracy]
    properties:
      seed: &seed { type: integer, minimum: 0, maximum: 4294967295 }
      more_seeds:
        description: a list of different seeds, which may be empty
        type: array
        uniqueItems: true
        items: *seed
      epochs: &count { description: a whole number from 1 on, type: integer, minimum: 1 }
      batch_size: *count
      learning_rate:
        description: a positive number, or a list of different ones to choose from
        type: [number, array]
        exclusiveMinimum: 0
        minItems: 1
        uniqueItems: true
        items: { type: number, exclusiveMinimum: 0 }
      min_accuracy: { description: a number from 0 to 1, type: number, minimum: 0, maximum: 1 }
  experiments:
    type: array
    minItems: 1
    uniqueItems: true
    items: { enum: [relaxed, relaxed_paper, tightness, exact, exact_auto, auto, race] }
  relaxed: { $ref: "#/$defs/experiment" }
  tightness: { $ref: "#/$defs/experiment" }
  auto: { $ref: "#/$defs/experiment" }
  exact: &with_cayley_mip
    $ref: "#/$defs/experiment"
    properties:
      solver:
        description: scip, gurobi or null, since HiGHS has no cut callback
        not: { const: highs }
  race: *with_cayley_mip
  mip:
    type: object
    additionalProperties: false
    properties:
      cuts:
        type: object
        additionalProperties: false
        properties:
          nodes: &limit { description: null or a whole number from 1 on, type: [integer, "null"], minimum: 1 }
          root_rounds: *limit
          node_rounds: *limit
          per_round: *limit
          min_violation: { description: a number from 1e-7 to 1, type: number, minimum: 1.0e-7, maximum: 1 }
          max_terms: *limit
          layers:
            description: null, or a list of layers counted from 1
            type: [array, "null"]
            minItems: 1
            items: *count
      bigm: { $ref: "#/$defs/tuning" }
      cayley: { $ref: "#/$defs/tuning" }

$defs:
  tuning:
    type: object
    additionalProperties: false
    properties:
      general_cuts: &level
        description: least, light, standard, heavy or null
        enum: [least, light, standard, heavy, null]
      heuristics: *level
      presolve: *level
      strong_branching: *level
  network:
    type: object
    additionalProperties: false
    required: [name]
    properties:
      name: { description: "a name of letters, digits, - and _", type: string, pattern: *name }
      activation: { enum: [dorefa, relu, leaky-relu] }
      bits: { type: integer, minimum: 1, maximum: 8 }
      slope: { type: number, minimum: 0, maximum: 1 }
      depth: { type: integer, minimum: 1, maximum: 64 }
      width: { type: integer, minimum: 1, maximum: 8192 }
      file: { description: a path, type: string, minLength: 1 }
      authors: { const: true }
      optional: { type: boolean }
      repeats: { description: the name of a network, type: string }
  experiment:
    type: object
    additionalProperties: false
    required: [networks, epsilons, images, images_per_job, time_limit, solver]
    properties:
      networks:
        description: all, or a list of different names
        anyOf:
          - const: all
          - { type: array, minItems: 1, uniqueItems: true, items: { type: string } }
      epsilons:
        description: a list of different numbers, such as [0.008, 0.016]
        type: array
        minItems: 1
        uniqueItems: true
        items:
          description: above 0 and at most 2, with a decimal point, on inputs scaled to [-1, 1]
          type: number
          exclusiveMinimum: 0
          maximum: 2
      images:
        description: a whole number from 1 to 10000
        type: integer
        minimum: 1
        maximum: 10000
      images_per_job: *count
      time_limit:
        description: null, a positive number of seconds, or a list with one for each epsilon
        type: ["null", number, array]
        exclusiveMinimum: 0
        items: { type: number, exclusiveMinimum: 0 }
      solver: { enum: [null, highs, scip, gurobi] }
      bounds: { description: tightest or paper, enum: [tightest, paper] }
