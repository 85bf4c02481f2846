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
  fashion_mnist_folder: *path
  cifar_10_folder: *path
  authors_file: *path
  dataset: &dataset
    description: "mnist, fashion-mnist, cifar-10, or { file: PATH }"
    type: [string, object]
    pattern: ^(mnist|fashion-mnist|cifar-10)$
    additionalProperties: false
    required: [file]
    properties:
      file: &file { description: a path, type: string, minLength: 1 }
      range: &range
        description: a list of the lowest and the highest value, such as [0, 1]
        type: array
        minItems: 2
        maxItems: 2
        items: { type: number }
  methods:
    type: object
    propertyNames: { description: "named with letters, digits, - and _", pattern: *name }
    additionalProperties:
      description: "like { verify: FILE.py:FUNCTION }, with verify, maximize or both"
      type: object
      minProperties: 1
      additionalProperties: false
      properties:
        verify: &function { description: "FILE.py:FUNCTION", type: string, pattern: '^.+\.py:\w+$' }
        maximize: *function
  networks:
    description: a list of at least one network
    type: array
    minItems: 1
    items: { $ref: "#/$defs/network" }
  training:
    type: object
    additionalProperties: false
    required: [seed, epochs, batch_size, learning_rate, min_accuracy]
    properties: &training
      seed: &seed { type: integer, minimum: 0, maximum: 4294967295 }
      more_seeds:
        description: a list of different seeds, which may be empty
        type: array
        uniqueItems: true
        items: *seed
      epochs: &count { description: a whole number from 1 on, type: integer, minimum: 1 }
      batch_size: *count
      learning_rate: &rate
        description: a positive number, or a list of different ones to choose from
        type: [number, array]
        exclusiveMinimum: 0
        minItems: 1
        uniqueItems: true
        items: { type: number, exclusiveMinimum: 0 }
      min_accuracy:
        { description: null or a number from 0 to 1, type: [number, "null"], minimum: 0, maximum: 1 }
      certified_epsilon:
        description: null, or above 0 and at most 2, on inputs scaled to [-1, 1]
        type: [number, "null"]
        exclusiveMinimum: 0
        maximum: 2
  certified_training:
    type: object
    additionalProperties: false
    properties: { epochs: *count, batch_size: *count, learning_rate: *rate }
  experiments:
    type: array
    minItems: 1
    uniqueItems: true
    items: { enum: [relaxed, relaxed_paper, tightness, exact, exact_auto, auto, race, certified] }
  relaxed: { $ref: "#/$defs/experiment" }
  tightness: { $ref: "#/$defs/experiment" }
  auto: { $ref: "#/$defs/experiment" }
  exact: { $ref: "#/$defs/experiment" }
  race: { $ref: "#/$defs/experiment" }
  certified: { $ref: "#/$defs/experiment" }
  mip:
    type: object
    additionalProperties: false
    properties:
      start: { description: true or false, type: boolean }
      cuts:
        type: object
        additionalProperties: false
        properties:
          relaxation:
            description: bound, one-row, neuron-rows, ageing-rows or null
            enum: [bound, one-row, neuron-rows, ageing-rows, null]
          nodes: { description: null or a whole number from 0 on, type: [integer, "null"], minimum: 0 }
          root_rounds: &limit { description: null or a whole number from 1 on, type: [integer, "null"], minimum: 1 }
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
      plunging: *level
  network:
    type: object
    additionalProperties: false
    required: [name]
    properties:
      name: { description: "a name of letters, digits, - and _", type: string, pattern: *name }
      activation: { enum: [dorefa, binary, ternary, relu, leaky-relu] }
      bits: { type: integer, minimum: 1, maximum: 8 }
      slope: { type: number, minimum: 0, maximum: 1 }
      depth: { type: integer, minimum: 1, maximum: 64 }
      width: { type: integer, minimum: 1, maximum: 8192 }
      threshold: { type: number, exclusiveMinimum: 0 }
      convolutions:
        description: "a list such as [{ filters: 8, kernel: 4, stride: 2 }]"
        type: array
        minItems: 1
        items:
          type: object
          additionalProperties: false
          required: [filters, kernel]
          properties: { filters: *count, kernel: *count, stride: *count }
      training:
        type: object
        additionalProperties: false
        propertyNames: { description: without more_seeds, not: { const: more_seeds } }
        properties: *training
      dataset: *dataset
      file: *file
      input_range: *range
      mean: { type: [number, array], items: { type: number } }
      std: { type: [number, array], exclusiveMinimum: 0, items: { type: number, exclusiveMinimum: 0 } }
      channels_first: { type: boolean }
      min_accuracy: { description: a number from 0 to 1, type: number, minimum: 0, maximum: 1 }
      authors: { const: true }
      optional: { type: boolean }
      repeats: { description: the name of a network, type: string }
  experiment:
    type: object
    additionalProperties: false
    required: [networks, epsilons, images, images_per_job, time_limit, solver]
    properties:
      networks:
        description: all, or a list of different names and networks
        type: [string, array]
        pattern: ^all$
        minItems: 1
        uniqueItems: true
        items: { if: { type: string }, else: { $ref: "#/$defs/network" } }
      methods:
        description: a list of different methods
        type: array
        minItems: 1
        uniqueItems: true
        items: { type: string }
      audit: { type: boolean }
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
