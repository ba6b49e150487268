site_name: jaxspline
site_description: Differentiable smoothing splines in JAX
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Home: index.md
  - Choosing smoothness: choosing-smoothness.md
  - Grids, gaps and peaks: reading-a-fit.md
  - Outliers, cycles and known values: real-data.md
  - Shapes and bounds: shapes.md
  - Trends, seasons and counts: additive-models.md
  - Transformations, precision and status: jax.md
  - Starting quickly: starting.md
  - GPUs: gpu.md
  - Models, labelled data and pictures: adapters.md
  - Recipes: recipes.md
  - Motion capture: motion-capture.md
  - Coming from other tools: coming-from.md
  - The method: method.md
  - Performance: performance.md
  - API reference: api.md
  - Architecture: architecture.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/show_defaults.py]
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_", "^__call__$"]
