"""The sources that finn cites: in a methods paragraph, a docstring or the manual."""

# By the citation as a text writes it. docs/references.md lists the same, and says how they were
# checked.
REFERENCES = {
    "Ablin et al. 2018": "Ablin P, et al. (2018). Faster independent component analysis by "
    "preconditioning with Hessian approximations. IEEE Transactions on Signal Processing 66, "
    "4040–4049.",
    "Bates et al. 2015": "Bates D, et al. (2015). Fitting linear mixed-effects models using lme4. "
    "Journal of Statistical Software 67, 1–48.",
    "Bell and McCaffrey 2002": "Bell RM, McCaffrey DF (2002). Bias reduction in standard errors "
    "for linear regression with multi-stage samples. Survey Methodology 28, 169–181.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society B 57, 289–300.",
    "Blondel et al. 2008": "Blondel VD, et al. (2008). Fast unfolding of communities in large "
    "networks. Journal of Statistical Mechanics: Theory and Experiment, P10008.",
    "Breslow and Clayton 1993": "Breslow NE, Clayton DG (1993). Approximate inference in "
    "generalized linear mixed models. Journal of the American Statistical Association 88, 9–25.",
    "Bruña et al. 2018": "Bruña R, et al. (2018). Phase locking value revisited: teaching new "
    "tricks to an old dog. Journal of Neural Engineering 15, 056011.",
    "Burrus et al. 1992": "Burrus CS, et al. (1992). Least squared error FIR filter design with "
    "transition bands. IEEE Transactions on Signal Processing 40(6).",
    "Butterworth 1930": "Butterworth S (1930). On the theory of filter amplifiers. Experimental "
    "Wireless and the Wireless Engineer 7, 536–541.",
    "Canolty et al. 2006": "Canolty RT, et al. (2006). High gamma power is phase-locked to theta "
    "oscillations in human neocortex. Science 313, 1626–1628.",
    "Carter et al. 1973": "Carter GC, et al. (1973). Estimation of the magnitude-squared coherence "
    "function via overlapped fast Fourier transform processing. IEEE Transactions on Audio and "
    "Electroacoustics 21, 337–344.",
    "Daubechies et al. 2011": "Daubechies I, et al. (2011). Synchrosqueezed wavelet transforms: an "
    "empirical mode decomposition-like tool. Applied and Computational Harmonic Analysis 30, "
    "243–261.",
    "Daubechies et al. 2016": "Daubechies I, et al. (2016). ConceFT: concentration of frequency "
    "and time via a multitapered synchrosqueezed transform. Philosophical Transactions of the "
    "Royal Society A 374, 20150193.",
    "Desikan et al. 2006": "Desikan RS, et al. (2006). An automated labeling system for "
    "subdividing the human cerebral cortex on MRI scans into gyral based regions of interest. "
    "NeuroImage 31, 968–980.",
    "Dhamala et al. 2008": "Dhamala M, et al. (2008). Estimating Granger causality from Fourier "
    "and wavelet transforms of time series data. Physical Review Letters 100, 018701.",
    "Donoghue et al. 2020": "Donoghue T, et al. (2020). Parameterizing neural power spectra into "
    "periodic and aperiodic components. Nature Neuroscience 23, 1655–1665.",
    "Ewald et al. 2012": "Ewald A, et al. (2012). Estimating true brain connectivity from EEG/MEG "
    "data invariant to linear and static transformations in sensor space. NeuroImage 60, 476–488.",
    "Fischl et al. 1999": "Fischl B, et al. (1999). High-resolution intersubject averaging and a "
    "coordinate system for the cortical surface. Human Brain Mapping 8, 272–284.",
    "Gabor 1946": "Gabor D (1946). Theory of communication. Part 1: the analysis of information. "
    "Journal of the Institution of Electrical Engineers, Part III 93, 429–441.",
    "Geweke 1982": "Geweke J (1982). Measurement of linear dependence and feedback between "
    "multiple time series. Journal of the American Statistical Association 77, 304–313.",
    "Goldberger et al. 2000": "Goldberger AL, et al. (2000). PhysioBank, PhysioToolkit, and "
    "PhysioNet: components of a new research resource for complex physiologic signals. Circulation "
    "101, e215–e220.",
    "Gramfort et al. 2013": "Gramfort A, et al. (2013). MEG and EEG data analysis with MNE-Python. "
    "Frontiers in Neuroscience 7, 267.",
    "Hipp et al. 2012": "Hipp JF, et al. (2012). Large-scale cortical correlation structure of "
    "spontaneous oscillatory activity. Nature Neuroscience 15, 884–890.",
    "Holm 1979": "Holm S (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6, 65–70.",
    "Holmes and Friston 1998": "Holmes AP, Friston KJ (1998). Generalisability, random effects and "
    "population inference. NeuroImage 7, S754.",
    "Ince et al. 2017": "Ince RAA, et al. (2017). A statistical framework for neuroimaging data "
    "analysis based on mutual information estimated via a Gaussian copula. Human Brain Mapping 38, "
    "1541–1573.",
    "Kaiser 1974": "Kaiser JF (1974). Nonrecursive digital filter design using the I0-sinh window "
    "function. Proceedings of the IEEE International Symposium on Circuits and Systems, 20–23.",
    "Karlsson and Frank 2009": "Karlsson MP, Frank LM (2009). Awake replay of remote experiences "
    "in the hippocampus. Nature Neuroscience 12, 913–918.",
    "Konis 2007": "Konis K (2007). Linear programming algorithms for detecting separated data in "
    "binary logistic regression models. DPhil thesis, University of Oxford.",
    "Lachaux et al. 1999": "Lachaux JP, et al. (1999). Measuring phase synchrony in brain signals. "
    "Human Brain Mapping 8, 194–208.",
    "Lacourse et al. 2019": "Lacourse K, et al. (2019). A sleep spindle detection algorithm that "
    "emulates human expert spindle scoring. Journal of Neuroscience Methods 316, 3–11.",
    "Lakatos et al. 2005": "Lakatos P, et al. (2005). An oscillatory hierarchy controlling "
    "neuronal excitability and stimulus processing in the auditory cortex. Journal of "
    "Neurophysiology 94, 1904–1911.",
    "Lakens 2017": "Lakens D (2017). Equivalence tests: a practical primer for t tests, "
    "correlations, and meta-analyses. Social Psychological and Personality Science 8, 355–362.",
    "Lee et al. 1999": "Lee TW, et al. (1999). Independent component analysis using an extended "
    "infomax algorithm for mixed subgaussian and supergaussian sources. Neural Computation 11, "
    "417–441.",
    "Lilly and Olhede 2009": "Lilly JM, Olhede SC (2009). Higher-order properties of analytic "
    "wavelets. IEEE Transactions on Signal Processing 57, 146–160.",
    "Lilly and Olhede 2012": "Lilly JM, Olhede SC (2012). Generalized Morse wavelets as a "
    "superfamily of analytic wavelets. IEEE Transactions on Signal Processing 60, 6036–6041.",
    "Maris and Oostenveld 2007": "Maris E, Oostenveld R (2007). Nonparametric statistical testing "
    "of EEG- and MEG-data. Journal of Neuroscience Methods 164, 177–190.",
    "Massimini et al. 2004": "Massimini M, et al. (2004). The sleep slow oscillation as a "
    "traveling wave. Journal of Neuroscience 24, 6862–6870.",
    "Mormann et al. 2005": "Mormann F, et al. (2005). Phase/amplitude reset and theta–gamma "
    "interaction in the human medial temporal lobe during a continuous word recognition memory "
    "task. Hippocampus 15, 890–900.",
    "Nichols and Holmes 2002": "Nichols TE, Holmes AP (2002). Nonparametric permutation tests for "
    "functional neuroimaging: a primer with examples. Human Brain Mapping 15, 1–25.",
    "Nicholson and Freeman 1975": "Nicholson C, Freeman JA (1975). Theory of current "
    "source-density analysis and determination of conductivity tensor for anuran cerebellum. "
    "Journal of Neurophysiology 38, 356–368.",
    "Nolte et al. 2004": "Nolte G, et al. (2004). Identifying true brain interaction from EEG data "
    "using the imaginary part of coherency. Clinical Neurophysiology 115, 2292–2307.",
    "Nolte et al. 2008": "Nolte G, et al. (2008). Robustly estimating the flow direction of "
    "information in complex physical systems. Physical Review Letters 100, 234101.",
    "Olhede and Walden 2002": "Olhede SC, Walden AT (2002). Generalized Morse wavelets. IEEE "
    "Transactions on Signal Processing 50, 2661–2670.",
    "Onnela et al. 2005": "Onnela JP, et al. (2005). Intensity and coherence of motifs in weighted "
    "complex networks. Physical Review E 71, 065103.",
    "Vinck et al. 2012": "Vinck M, et al. (2012). Improved measures of phase-coupling between "
    "spikes and the local field potential. Journal of Computational Neuroscience 33, 53–75.",
    "Özkurt 2012": "Özkurt TE (2012). Statistically reliable and fast direct estimation of "
    "phase-amplitude cross-frequency coupling. IEEE Transactions on Biomedical Engineering 59, "
    "1943–1950.",
    "Pellegrini et al. 2023": "Pellegrini F, et al. (2023). Identifying good practices for "
    "detecting inter-regional linear functional connectivity from EEG. NeuroImage 277, 120218.",
    "Penny et al. 2008": "Penny WD, et al. (2008). Testing for nested oscillation. Journal of "
    "Neuroscience Methods 174, 50–61.",
    "Percival and Walden 1993": "Percival DB, Walden AT (1993). Spectral analysis for physical "
    "applications: multitaper and conventional univariate techniques. Cambridge University Press.",
    "Perrin et al. 1989": "Perrin F, et al. (1989). Spherical splines for scalp potential and "
    "current density mapping. Electroencephalography and Clinical Neurophysiology 72, 184–187.",
    "Pion-Tonachini et al. 2019": "Pion-Tonachini L, et al. (2019). ICLabel: An automated "
    "electroencephalographic independent component classifier, dataset, and website. NeuroImage "
    "198, 181–197.",
    "Prerau et al. 2017": "Prerau MJ, et al. (2017). Sleep neurophysiological dynamics through the "
    "lens of multitaper spectral analysis. Physiology 32, 60–92.",
    "Pustejovsky and Tipton 2018": "Pustejovsky JE, Tipton E (2018). Small-sample methods for "
    "cluster-robust variance estimation and hypothesis testing in fixed effects models. Journal of "
    "Business & Economic Statistics 36, 672–683.",
    "Rubinov and Sporns 2010": "Rubinov M, Sporns O (2010). Complex network measures of brain "
    "connectivity: uses and interpretations. NeuroImage 52, 1059–1069.",
    "Schalk et al. 2004": "Schalk G, et al. (2004). BCI2000: a general-purpose brain-computer "
    "interface (BCI) system. IEEE Transactions on Biomedical Engineering 51, 1034–1043.",
    "Scherer et al. 2022": "Scherer M, et al. (2022). FiNN: a toolbox for neurophysiological "
    "network analysis. Network Neuroscience. doi:10.1162/netn_a_00265.",
    "Scherer et al. 2023": "Scherer M, et al. (2023). Direct modulation index: a measure of phase "
    "amplitude coupling for neurophysiology data. Human Brain Mapping 44, 1862–1867.",
    "Slepian 1978": "Slepian D (1978). Prolate spheroidal wave functions, Fourier analysis, and "
    "uncertainty V: the discrete case. Bell System Technical Journal 57, 1371–1430.",
    "Stam et al. 2007": "Stam CJ, et al. (2007). Phase lag index: assessment of functional "
    "connectivity from multi channel EEG and MEG with diminished bias from common sources. Human "
    "Brain Mapping 28, 1178–1193.",
    "Stam et al. 2014": "Stam CJ, et al. (2014). The trees and the forest: characterization of "
    "complex brain networks with minimum spanning trees. International Journal of Psychophysiology "
    "92, 129–138.",
    "Steegen et al. 2016": "Steegen S, et al. (2016). Increasing transparency through a multiverse "
    "analysis. Perspectives on Psychological Science 11, 702–712.",
    "Thomson 1982": "Thomson DJ (1982). Spectrum estimation and harmonic analysis. Proceedings of "
    "the IEEE 70, 1055–1096.",
    "Thomson and Chave 1991": "Thomson DJ, Chave AD (1991). Jackknifed error estimates for "
    "spectra, coherences, and transfer functions. In Haykin S (editor), Advances in Spectrum "
    "Analysis and Array Processing, volume 1, 58–113. Prentice-Hall.",
    "Tinkhauser et al. 2017": "Tinkhauser G, et al. (2017). The modulatory effect of adaptive deep "
    "brain stimulation on beta bursts in Parkinson's disease. Brain 140, 1053–1067.",
    "Tort et al. 2008": "Tort ABL, et al. (2008). Dynamic cross-frequency couplings of local field "
    "potential oscillations in rat striatum and hippocampus during performance of a T-maze task. "
    "Proceedings of the National Academy of Sciences 105, 20517–20522.",
    "van den Heuvel et al. 2017": "van den Heuvel MP, et al. (2017). Proportional thresholding in "
    "resting-state fMRI functional connectivity networks and consequences for patient-control "
    "connectome studies: issues and recommendations. NeuroImage 152, 437–449.",
    "Van Veen et al. 1997": "Van Veen BD, et al. (1997). Localization of brain electrical activity "
    "via linearly constrained minimum variance spatial filtering. IEEE Transactions on Biomedical "
    "Engineering 44, 867–880.",
    "Vidaurre et al. 2019": "Vidaurre C, et al. (2019). Canonical maximization of coherence: a "
    "novel tool for investigation of neuronal interactions between two datasets. NeuroImage 201, "
    "116009.",
    "Vinck et al. 2010": "Vinck M, et al. (2010). The pairwise phase consistency: a bias-free "
    "measure of rhythmic neuronal synchronization. NeuroImage 51, 112–122.",
    "Vinck et al. 2011": "Vinck M, et al. (2011). An improved index of phase-synchronization for "
    "electrophysiological data in the presence of volume-conduction, noise and sample-size bias. "
    "NeuroImage 55, 1548–1565.",
    "Voytek et al. 2013": "Voytek B, et al. (2013). A method for event-related phase/amplitude "
    "coupling. NeuroImage 64, 416–424.",
    "Wallace 1959": "Wallace DL (1959). Bounds on normal approximations to Student's and the "
    "chi-square distributions. Annals of Mathematical Statistics 30, 1121–1130.",
    "Welch 1967": "Welch PD (1967). The use of fast Fourier transform for the estimation of power "
    "spectra: a method based on time averaging over short, modified periodograms. IEEE "
    "Transactions on Audio and Electroacoustics 15, 70–73.",
    "Wilson 1972": "Wilson GT (1972). The factorization of matricial spectral densities. SIAM "
    "Journal on Applied Mathematics 23, 420–426.",
    "Winkler et al. 2014": "Winkler AM, et al. (2014). Permutation inference for the general "
    "linear model. NeuroImage 92, 381–397.",
    "Winkler et al. 2016": "Winkler I, et al. (2016). Validity of time reversal for testing "
    "Granger causality. IEEE Transactions on Signal Processing 64, 2746–2760.",
    "Zalesky et al. 2010": "Zalesky A, et al. (2010). Network-based statistic: identifying "
    "differences in brain networks. NeuroImage 53, 1197–1207.",
}


# Of the papers that a methods paragraph can cite.
DOIS = {
    "Bates et al. 2015": "10.18637/jss.v067.i01",
    "Benjamini and Hochberg 1995": "10.1111/j.2517-6161.1995.tb02031.x",
    "Blondel et al. 2008": "10.1088/1742-5468/2008/10/P10008",
    "Bruña et al. 2018": "10.1088/1741-2552/aacfe4",
    "Canolty et al. 2006": "10.1126/science.1128115",
    "Carter et al. 1973": "10.1109/TAU.1973.1162496",
    "Desikan et al. 2006": "10.1016/j.neuroimage.2006.01.021",
    "Donoghue et al. 2020": "10.1038/s41593-020-00744-x",
    "Ewald et al. 2012": "10.1016/j.neuroimage.2011.11.084",
    "Fischl et al. 1999": "10.1002/(SICI)1097-0193(1999)8:4<272::AID-HBM10>3.0.CO;2-4",
    "Geweke 1982": "10.1080/01621459.1982.10477803",
    "Gramfort et al. 2013": "10.3389/fnins.2013.00267",
    "Hipp et al. 2012": "10.1038/nn.3101",
    "Karlsson and Frank 2009": "10.1038/nn.2344",
    "Lachaux et al. 1999": "10.1002/(SICI)1097-0193(1999)8:4<194::AID-HBM4>3.0.CO;2-C",
    "Lacourse et al. 2019": "10.1016/j.jneumeth.2018.08.014",
    "Maris and Oostenveld 2007": "10.1016/j.jneumeth.2007.03.024",
    "Massimini et al. 2004": "10.1523/JNEUROSCI.1318-04.2004",
    "Nichols and Holmes 2002": "10.1002/hbm.1058",
    "Nicholson and Freeman 1975": "10.1152/jn.1975.38.2.356",
    "Nolte et al. 2004": "10.1016/j.clinph.2004.04.029",
    "Nolte et al. 2008": "10.1103/PhysRevLett.100.234101",
    "Onnela et al. 2005": "10.1103/PhysRevE.71.065103",
    "Pellegrini et al. 2023": "10.1016/j.neuroimage.2023.120218",
    "Perrin et al. 1989": "10.1016/0013-4694(89)90180-6",
    "Pion-Tonachini et al. 2019": "10.1016/j.neuroimage.2019.05.026",
    "Pustejovsky and Tipton 2018": "10.1080/07350015.2016.1247004",
    "Rubinov and Sporns 2010": "10.1016/j.neuroimage.2009.10.003",
    "Scherer et al. 2022": "10.1162/netn_a_00265",
    "Scherer et al. 2023": "10.1002/hbm.26190",
    "Stam et al. 2007": "10.1002/hbm.20346",
    "Thomson 1982": "10.1109/PROC.1982.12433",
    "Tinkhauser et al. 2017": "10.1093/brain/awx010",
    "Tort et al. 2008": "10.1073/pnas.0810524105",
    "van den Heuvel et al. 2017": "10.1016/j.neuroimage.2017.02.005",
    "Van Veen et al. 1997": "10.1109/10.623056",
    "Vinck et al. 2010": "10.1016/j.neuroimage.2010.01.073",
    "Vinck et al. 2011": "10.1016/j.neuroimage.2011.01.055",
    "Vinck et al. 2012": "10.1007/s10827-011-0374-4",
    "Welch 1967": "10.1109/TAU.1967.1161901",
    "Winkler et al. 2014": "10.1016/j.neuroimage.2014.01.060",
    "Winkler et al. 2016": "10.1109/TSP.2016.2531628",
    "Zalesky et al. 2010": "10.1016/j.neuroimage.2010.06.041",
}


def doi_of(entry: str) -> str | None:
    return next((doi for citation, doi in DOIS.items() if REFERENCES[citation] == entry), None)


def cited_in(text: str) -> list[str]:
    """The entries that the text cites, in the order of the alphabet."""
    return [entry for citation, entry in REFERENCES.items() if citation in text]
