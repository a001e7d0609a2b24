app_name: snmmstudy
header: ""
footer: ""
template: |
  Semiparametric nonlinear mixed-effects models: simulation studies, and fits of your own data.

  Usage: snmmstudy run +experiment=NAME [setting=value ...]   (or python -m snmmstudy.run ...)

  Experiments
    parametric   the paper's first study (Tables 1 to 3)
    semiparam    its second study (Table 4)
    auction      its eBay auctions (Table 5); data.path=auction.csv, or a download
    theory       its section 3.2, checked by simulation
    paper        all four, with an index page, LaTeX tables and PDF figures
    fit          your own file
    robustness   the four methods under white, correlated, uneven and contaminated noise
    power        new data like a pilot's (truth.fit=fit.zip): power, bias and coverage
    study        your own generator, methods and estimands: --config-dir . +experiment=study +plugin=mine

  Examples
    python -m snmmstudy.run +experiment=semiparam replicates=20 'methods=[lasso_saem,snm]'
    python -m snmmstudy.run -m +experiment=semiparam lasso.gamma=0.33,1,2 design.n_subjects=10,40
    python -m snmmstudy.run +experiment=fit data.path=growth.xlsx data.subject=id data.time=age data.response=height model=sitar

  Common settings
    output_dir=DIR     where to write; the same command resumes an interrupted study
    seed=1  replicates=100  n_jobs=-1 (all cores)
    target_mcse.bias=0.01   stop at this Monte Carlo error; also coverage, power, rejection, ise
    redo=NAME          fit one method again
    methods=[...]      joint_saem, lasso_saem, semi_saem, snm; in simulations also lasso_saem_boxes, known_saem, known_nlme
    criteria=[...]     reml, ml
    model=NAME         shape_invariant, circadian (with model.period=24 for hours), sitar, custom
    covariance=full    correlated random effects
    noise=NAME         auto (joint_saem's default), white; or noise.correlation, noise.variance, noise.tails
    covariates=sex     a formula in other columns
    curve=NAME         the true curve: two_peaks, sine, smooth, spiky, step, growth
    design=NAME        regular, irregular

  A value with commas, brackets, accents or '=' needs two pairs of quotes: "data.path='my data, v=2.csv'"
  Add --cfg job to print every setting. Use -m to sweep one.

  Other commands
    snmmstudy fit FILE --subject ...   fit your own file, with ordinary flags
    snmmstudy report FOLDER            rebuild tables and figures, with no fitting
    snmmstudy refit FOLDER REPLICATE   fit one replicate again, and look into it
